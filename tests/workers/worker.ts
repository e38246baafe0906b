// The tests' worker. The file that WORKER_FAULT names, if there is one, says how it fails to load.
// A thread starts in half the time if it imports modules of `lib` and not the entry points.

import { AsyncLocalStorage } from "node:async_hooks";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { appendFileSync, existsSync, readFileSync } from "node:fs";
import process from "node:process";
import { setInterval, setTimeout } from "node:timers";
import { setTimeout as sleep } from "node:timers/promises";
import { getEnvironmentData, parentPort, threadId } from "node:worker_threads";
import { RequestFailure, RequestFailureReason } from "../../lib/base/errors.ts";
import { noReply } from "../../lib/message/handler.ts";
import { serve } from "../../lib/workers/serve.ts";
import type { WorkerContext } from "../../lib/workers/mod.ts";
import { type Command, Do, Double, Keep, Reverse, Stamp, Tell } from "./verbs.ts";

const { OVERLOADED } = RequestFailureReason;

function throwing(error: unknown): never {
  throw error;
}

function deep(links: number): object {
  let tree = {};
  while (links-- > 0) tree = { left: tree };
  return tree;
}

const grow = () => Array.from({ length: 40_000 }, (_, i) => new Array(1000).fill(i)).length;

let runs = 0;
const user = new AsyncLocalStorage<string>();

const ACTS: Record<string, (command: Command, context: WorkerContext) => unknown> = {
  id: () => threadId,
  context: (_, context) => [context.from, context.header("tenant"), context.timeLeftMs],
  destructure: (_, { certificate, header }) => [certificate?.fingerprint256, header("tenant")],
  noReply: () => noReply,
  block({ gate }) {
    const cell = new Int32Array(new SharedArrayBuffer(4));
    for (let i = 0; i < 10_000 && !existsSync(gate!); i++) Atomics.wait(cell, 0, 0, 2);
    return threadId;
  },
  async wait({ gate }) {
    while (!existsSync(gate!)) await sleep(2);
    return threadId;
  },
  async computeLater() {
    await sleep(1);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5);
    return 1;
  },
  async abortable({ gate }, { signal }) {
    await once(signal, "abort");
    appendFileSync(gate!, signal.reason.reason);
    signal.throwIfAborted();
  },
  spin({ mark }) {
    // Bounded, so that a thread that is never ended does not outlive the tests by much.
    for (let now = Date.now(), end = now + 60_000; now < end; now = Date.now()) {
      if (now % 5 === 0) appendFileSync(mark!, ".");
    }
  },
  hang: () => new Promise(() => {}),
  beat: ({ mark }) => void setInterval(() => appendFileSync(mark!, "."), 2),
  exit: () => process.exit(3),
  crashLater: () => void setTimeout(() => throwing(new RangeError("a stray exception")), 20),
  refuse: () => throwing(new RequestFailure(OVERLOADED, "busy", { code: "Q", details: { n: 1 } })),
  badDetails: () => throwing(new RequestFailure(OVERLOADED, "busy", { details: () => {} })),
  nested: () => throwing(new RequestFailure(OVERLOADED, "", { peer: "db:1" as never, code: "Q" })),
  reject: () =>
    Promise.reject(
      Object.assign(new RangeError("secret", { cause: "why" }), { errno: 5, method() {} }),
    ),
  decline: () => throwing(RequestFailure.declined(OVERLOADED, "not now", { code: "Q" })),
  declineSecond: () =>
    throwing(runs++ % 2 ? RequestFailure.declined(OVERLOADED) : new Error("ran")),
  async user(_, context) {
    const name = context.header("user");
    if (name) user.enterWith(name);
    await null;
    return user.getStore() ?? "nobody";
  },
  post() {
    const notes = [null, "half", { sentAt: 1 }, { verbs: [] }, { tag: 1, fields: [1] }, deep(3000)];
    for (const note of notes) parentPort!.postMessage(note);
    return "posted";
  },
  deepField: (_, context) =>
    throwing(Object.assign(new Error("deep"), { tree: deep(+context.header("links")!), row: 7 })),
  deepValue: (_, context) => throwing(deep(+context.header("links")!)),
  strayRejection: () => (Promise.reject(new Error("nobody awaits this")), "done"),
  /** The child ends at the gate, or after 20 s. */
  native({ mark, gate }) {
    const script = 'for i in $(seq 400); do [ -e "$0" ] && break; sleep 0.05; done; touch "$1"';
    execFileSync("sh", ["-c", script, gate!, `${mark} done`]);
  },
  grow,
  growLater: () => sleep(1).then(grow),
  bigint: () => 1n,
  huge: () => "x".repeat(2 << 20),
};

function act(command: Command, context: WorkerContext): unknown {
  if (command.mark) appendFileSync(command.mark, "");
  return ACTS[command.act](command, context);
}

const file = getEnvironmentData("WORKER_FAULT") as string | undefined;
const fault = file && existsSync(file) ? readFileSync(file, "utf8") : "";
if (fault === "throw") throw new RangeError("no such model");
if (fault !== "no serve") {
  serve(async (stage) => {
    if (fault === "hang") await ACTS.hang({ act: "" }, undefined!);
    if (fault === "no verbs") return;
    stage.handle(Do, act);
    if (fault === "twice") stage.handle(Do, act);
    if (fault === "fewer") return;
    stage.handle(Tell, act);
    stage.handle(Reverse, (block) => block.reverse());
    stage.handle(Double, (n) => 2 * n);
    let kept = new Uint8Array(0);
    stage.handle(Keep, (block) => {
      const lengths = [block.length, kept.length];
      kept = block;
      return block[0] === 0 ? lengths : Promise.resolve(lengths);
    });
    stage.handle(Stamp, (said) => said);
  });
}
