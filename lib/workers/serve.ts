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
import { Runner, type ServedVerb } from "./runner.ts";

/**
 * Registers the verbs of a module that `startWorkers` runs. Call it once. The thread takes work when
 * `register` has returned, or its promise has resolved.
 *
 * ```ts
 * import { defineVerb, text } from "@internode/messaging";
 * import { serve } from "@internode/messaging/workers";
 *
 * const Shout = defineVerb({ id: 1000, name: "SHOUT", request: text, response: text });
 * serve((stage) => stage.handle(Shout, (line) => line.toUpperCase()));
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
  // If `register` rejects, the unhandled rejection ends the thread. Readiness is announced one
  // event-loop iteration later, so that an error in the rest of the module counts as a failure to
  // start.
  Promise.resolve(register(server.stage)).then(() => setImmediate(server.announce));
}

/** A worker thread's end of its channel to the main thread. */
export interface Server {
  /** Registers verbs. It throws once `announce` has been called. */
  readonly stage: WorkerStage;
  /** Tells the main thread that this worker is ready, and which verbs it handles. */
  announce(): void;
  /** Carries out a batch of commands from the main thread. */
  take(batch: PortBatch): void;
}

/** Creates a worker's server, which posts to `port`. Tests call it without a real thread. */
export function createServer(port: Port, setup: Setup, clock: Clock): Server {
  const served = new Map<number, ServedVerb>();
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
    served.set(verb.id, { verb, handler: handler as ServedVerb["handler"], ...costs });
  };
  const runner = new Runner(port, setup, served, clock);
  const announce = (): void => {
    ready = true;
    port.postMessage({ verbs: Array.from(served.values(), outlineOf) } satisfies Ready, []);
  };
  return { stage: { handle }, announce, take: (batch: PortBatch): void => runner.take(batch) };
}

function outlineOf({ verb }: ServedVerb): VerbOutline {
  const { timeoutMs, priority, reply } = verb;
  const outline = ({ id, name, codec }: VerbDefinition): MessageOutline => (
    { id, name, format: codec.payloadFormat }
  );
  return { ...outline(verb), timeoutMs, priority, reply: reply && outline(reply) };
}
