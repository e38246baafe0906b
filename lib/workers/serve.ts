import { type MessagePort, workerData } from "node:worker_threads";
import { invalid } from "../base/check.ts";
import { type Clock, SystemClock } from "../base/clock.ts";
import { setImmediate } from "../base/real_time.ts";
import { DeferredCost } from "../inbound/thread/deferred_work.ts";
import { definitionOf, type VerbDefinition, type VerbLike } from "../message/verb.ts";
import type { WorkerStage } from "./handler.ts";
import { enforceHeapLimit } from "./heap_limit.ts";
import type { Port } from "./outbox.ts";
import type { MessageOutline, PortBatch, Ready, Setup, VerbOutline } from "./protocol.ts";
import { Runner, type Served } from "./runner.ts";

/**
 * Registers the verbs of a module that `startWorkers` runs. Call it once. The thread takes work when
 * `register` has returned, or its promise has resolved.
 *
 * ```ts
 * import { defineVerb, text } from "@internode/messaging";
 * import { serve } from "@internode/messaging/workers";
 *
 * const Shout = defineVerb({ id: 1000, name: "SHOUT", request: text, response: text });
 * serve((stage) => stage.handle(Shout, (said) => said.toUpperCase()));
 * ```
 */
export function serve(register: (stage: WorkerStage) => unknown): void {
  if (workerData?.internode === undefined) {
    throw new Error("serve is called once, by a module that startWorkers runs");
  }
  const { setup, port }: { setup: Setup; port: MessagePort } = workerData.internode;
  delete workerData.internode;
  enforceHeapLimit();
  const server = createServer(port, setup, new SystemClock());
  port.on("message", server.take);
  // A rejection ends the thread. The extra turn lets the rest of the module fail first, if it will.
  Promise.resolve(register(server.stage)).then(() => setImmediate(server.announce));
}

/** A thread's end of its channel. */
export interface Server {
  /** Registers verbs, until `announce`. */
  readonly stage: WorkerStage;
  /** Tells the node that the thread is ready, and what its verbs are. */
  announce(): void;
  /** Runs what the node has sent. */
  take(batch: PortBatch): void;
}

/** Makes the server of a thread that posts to `port`. */
export function createServer(port: Port, setup: Setup, clock: Clock): Server {
  const served = new Map<number, Served>();
  let ready = false;
  const handle = (given: VerbLike, handler: unknown): void => {
    const verb = definitionOf(given);
    if (ready) throw new Error(`${verb.name} comes too late; register it before serve's end`);
    if (typeof handler !== "function") {
      invalid(`The handler of ${verb.name}`, "a function", handler);
    }
    if (verb.isResponse) throw new TypeError(`${verb.name} is a reply, so it has no handler`);
    if (served.has(verb.id)) throw new Error(`The verb id ${verb.id} has a handler already`);
    const costs = { lastMs: Infinity, deferredCost: new DeferredCost() };
    served.set(verb.id, { verb, handler: handler as Served["handler"], ...costs });
  };
  const runner = new Runner(port, setup, served, clock);
  const announce = (): void => {
    ready = true;
    port.postMessage({ verbs: Array.from(served.values(), outlineOf) } satisfies Ready, []);
  };
  return { stage: { handle }, announce, take: (batch: PortBatch): void => runner.take(batch) };
}

function outlineOf({ verb }: Served): VerbOutline {
  const { timeoutMs, priority, reply } = verb;
  const outline = ({ id, name, codec }: VerbDefinition): MessageOutline => (
    { id, name, format: codec.payloadFormat }
  );
  return { ...outline(verb), timeoutMs, priority, reply: reply && outline(reply) };
}
