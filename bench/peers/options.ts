// This library with the options that real programs use. Each variant is a call and its handler.

import { cbor } from "../../cbor.ts";
import { bytes, defineVerb, type HandlerContext, json, MessagingService } from "../../mod.ts";
import {
  credentials,
  DEADLINE_MS,
  headers,
  type Row,
  TRACE,
  traced,
  withRows,
} from "./deployed.ts";
import { USEFUL_MS, work, workInPool } from "./overload.ts";
import { type Call, InOrder } from "./peer.ts";

const BYTES = { request: bytes, response: bytes };
const Echo = defineVerb({ id: 1000, name: "ECHO_BYTES", ...BYTES });
const Staged = defineVerb({ id: 1001, name: "STAGED", ...BYTES, stage: "work" });
const Note = defineVerb({ id: 1002, name: "NOTE", request: bytes });
const Json = defineVerb({ id: 1003, name: "JSON", request: json<Row>(), response: json<Row>() });
const Cbor = defineVerb({ id: 1004, name: "CBOR", request: cbor<Row>(), response: cbor<Row>() });

/** As a program's own for its shutdown, it is shared by all calls. */
const { signal } = new AbortController();

interface Variant {
  tls?: boolean;
  servers?: number;
  /** Runs at both ends. */
  prepare?(service: MessagingService): unknown;
  serve(service: MessagingService): unknown;
  call(service: MessagingService, to: string, all: string[]): Call | Promise<Call>;
}

const echo = (service: MessagingService) => service.handle(Echo, (payload) => payload);
const echoTraced = <T>(payload: T, context: HandlerContext): T =>
  traced(context.header(TRACE), payload);
const intercept = (service: MessagingService) =>
  service.intercept({ request: (_, next) => next(), handle: (_, next) => next() });
const everyOption = () => ({ timeoutMs: DEADLINE_MS, signal, headers: headers() });

const PLAIN: Variant = {
  serve: echo,
  call: (service, to) => (payload) => service.request(Echo, payload, to),
};

const fanOut = (servers: number): Variant => ({
  servers,
  serve: echo,
  call: (service, _, all) => async (payload) => (await service.fanOut(Echo, payload, all))[0].value,
});

const deployed = (verb: typeof Json): Variant => ({
  tls: true,
  prepare: intercept,
  serve: (service) => service.handle(verb, echoTraced),
  call: (service, to) => withRows((row) => service.request(verb, row, to, everyOption())),
});

const VARIANTS: Record<string, Variant> = {
  "plain": PLAIN,
  "a signal": {
    serve: echo,
    call: (service, to) => (payload) => service.request(Echo, payload, to, { signal }),
  },
  "a header": {
    serve: (service) => service.handle(Echo, echoTraced),
    call: (service, to) => (payload) => service.request(Echo, payload, to, { headers: headers() }),
  },
  "interceptors": { ...PLAIN, prepare: intercept },
  "a stage": {
    serve: (service) => service.handle(Staged, (payload) => Promise.resolve(payload)),
    call: (service, to) => (payload) => service.request(Staged, payload, to),
  },
  "all five": {
    prepare: intercept,
    serve: (service) =>
      service.handle(Staged, (payload, context) => Promise.resolve(echoTraced(payload, context))),
    call: (service, to) => (payload) => service.request(Staged, payload, to, everyOption()),
  },
  "parent": {
    serve: echo,
    async call(service, to) {
      // The context of a handler that never ends.
      const parent = await new Promise<HandlerContext>((resolve) => {
        service.handle(Echo, (_, context) => new Promise<never>(() => resolve(context)));
        service.request(Echo, new Uint8Array(), service.address, { timeoutMs: 3_600_000 });
      });
      return (payload) => service.request(Echo, payload, to, { parent });
    },
  },
  "notify": {
    serve: (service) =>
      service.handle(Note, (payload, { from }) => void service.notify(Note, payload, from)),
    call(service, to) {
      const replies = new InOrder();
      service.handle(Note, (payload) => replies.onMessage(payload));
      return (payload) => {
        service.notify(Note, payload, to);
        return replies.expect(payload);
      };
    },
  },
  "fanOut to 1": fanOut(1),
  "fanOut to 3": fanOut(3),
  "OpenTelemetry": {
    ...PLAIN,
    // Only this variant loads the SDK, so the bundles for Node and Bun must leave it out.
    prepare: async (service) =>
      (await import(new URL("./telemetry.ts", import.meta.url).href)).trace(service),
  },
  "deployed, json": deployed(Json),
  "deployed, cbor": deployed(Cbor),
  "overload": {
    serve: (service) => service.handle(Echo, work),
    call: (service, to) => (payload) =>
      service.request(Echo, payload, to, { timeoutMs: USEFUL_MS }),
  },
  "pool": {
    serve: (service) => service.handle(Echo, workInPool),
    call: (service, to) => (payload) =>
      service.request(Echo, payload, to, { timeoutMs: USEFUL_MS }),
  },
};

async function start(variant: Variant, tls: ReturnType<typeof credentials> | undefined) {
  const service = new MessagingService({ port: 0, tls, stages: { work: { concurrency: 64 } } });
  await variant.prepare?.(service);
  await service.listen();
  return service;
}

export async function serve(name: string): Promise<string> {
  const variant = VARIANTS[name];
  const tls = variant.tls ? credentials() : undefined;
  const addresses: string[] = [];
  while (addresses.length < (variant.servers ?? 1)) {
    const service = await start(variant, tls);
    variant.serve(service);
    addresses.push(service.address);
  }
  return JSON.stringify({ addresses, tls });
}

export async function connect(server: string, name: string): Promise<Call> {
  const { addresses, tls } = JSON.parse(server);
  return await VARIANTS[name].call(await start(VARIANTS[name], tls), addresses[0], addresses);
}
