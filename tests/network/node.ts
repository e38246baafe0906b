// A node on a test host. Each line of input is a call of one of `commands`, as JSON.

import {
  ConnectionType,
  defineVerb,
  type MessagingOptions,
  MessagingService,
  text,
  Verb,
} from "../../mod.ts";
import { tcpTransport } from "../../lib/transport/tcp/tcp.ts";
import { linesOf } from "../support/process.ts";

/** It ends by itself, whatever becomes of the test. */
const LIFETIME_MS = 300_000;
const LOAD_EVERY_MS = 100;
const MAX_LOAD_REQUESTS = 1500;

/** Times are `Date.now()`, which all hosts share. */
export interface Call {
  sentAt: number;
  endedAt: number;
  outcome: string;
}

export interface Report {
  calls: Call[];
  events: { name: string; at: number }[];
  /** How many requests its handler has run more than once. */
  repeats: number;
}

const { URGENT } = ConnectionType;
const Work = defineVerb({ id: 1000, name: "WORK", request: text, response: text });
const report: Report = { calls: [], events: [], repeats: 0 };
const names = new Map<string, string[]>();
const ran = new Set<string>();
let service: MessagingService;

async function call(to: string, timeoutMs: number, bytes: number): Promise<string> {
  const payload = crypto.randomUUID().padEnd(bytes, ".");
  const sentAt = Date.now();
  const outcome = await service.request(Work, payload, to, { timeoutMs }).then(
    (reply) => reply === payload ? "OK" : "a wrong reply",
    (error) => error.reason ?? error.message,
  );
  report.calls.push({ sentAt, endedAt: Date.now(), outcome });
  return outcome;
}

const commands = {
  async start(options: MessagingOptions, listens: boolean) {
    // Names come from the test, so that no resolver is asked.
    const resolve = (name: string) => Promise.resolve(names.get(name) ?? []);
    service = new MessagingService({ ...options, transport: { ...tcpTransport, resolve } });
    service.handle(Work, (payload) => {
      const id = payload.slice(0, 36);
      if (ran.has(id)) report.repeats++;
      ran.add(id);
      return payload;
    });
    for (const name of ["connect", "disconnect", "peerUp", "peerDown"] as const) {
      service.on(name, () => report.events.push({ name, at: Date.now() }));
    }
    if (listens) await service.listen();
  },
  setName: (name: string, ip: string) => void names.set(name, [ip]),
  /** Makes one request of each size, all at once. */
  request: (to: string, timeoutMs: number, sizes: number[]) =>
    Promise.all(sizes.map((bytes) => call(to, timeoutMs, bytes))),
  /** Puts the urgent connection to use. */
  ping: (to: string) => service.request(Verb.PING_REQ, URGENT, to, { connection: URGENT }),
  /** Starts requests at a steady rate, whether or not earlier ones have ended. */
  load(to: string, timeoutMs: number, bytes: number) {
    let left = MAX_LOAD_REQUESTS;
    const timer = setInterval(() => {
      if (--left === 0) clearInterval(timer);
      call(to, timeoutMs, bytes);
    }, LOAD_EVERY_MS);
  },
  report: () => report,
};

export type Commands = typeof commands;

setTimeout(() => Deno.exit(1), LIFETIME_MS);
for await (const line of linesOf(Deno.stdin.readable)) {
  const [name, ...args] = JSON.parse(line) as [keyof Commands, ...unknown[]];
  console.log(JSON.stringify(await Reflect.apply(commands[name], commands, args) ?? null));
}
Deno.exit();
