import { RequestFailureReason } from "../base/errors.ts";
import type { InboundMessage } from "../inbound/inbound_message.ts";
import { NotRun } from "../inbound/not_run.ts";
import { noReply } from "../message/handler.ts";
import { EncodedPayload } from "./encoded_payload.ts";
import type { WorkerReport } from "./protocol.ts";
import { Unencodable, Versioned } from "./stand_in.ts";
import { unpackThrown } from "./thrown.ts";

const { SERIALIZATION, TIMEOUT } = RequestFailureReason;

/** How long a verb's messages keep a thread, as far as is known. */
export class Cost {
  ms: number | undefined = undefined;

  /** It rises at once and falls slowly, since too low a guess leaves work waiting in a thread. */
  observe(ms: number): void {
    this.ms = Math.max(ms, 0.75 * (this.ms ?? 0) + 0.25 * ms);
  }
}

/** One message on its way through a worker, as the node sees it. */
export class Job {
  readonly delivery: InboundMessage;
  readonly payload: EncodedPayload;
  readonly signal: AbortSignal;
  readonly cost: Cost;
  readonly forward: (() => void) | undefined;
  readonly outcome: PromiseWithResolvers<unknown> = Promise.withResolvers();
  /** What it adds to its thread's backlog, until the thread has got through it. */
  backlogMs: number | undefined = undefined;
  /** The first of its thread's checks that found it past its deadline. */
  lateSince = Infinity;
  /** What an abort does, which depends on where the job is. */
  onAbort: (() => void) | undefined = undefined;

  constructor(delivery: InboundMessage, signal: AbortSignal, cost: Cost, forward: Job["forward"]) {
    this.delivery = delivery;
    this.payload = delivery.payload as EncodedPayload;
    this.signal = signal;
    this.cost = cost;
    this.forward = forward;
    signal.addEventListener("abort", () => this.onAbort?.());
  }

  /** Acts on what the worker says, whose newest messaging version is `version`. True if it has ended. */
  hear(report: WorkerReport, version: number): boolean {
    const { resolve, reject } = this.outcome;
    switch (report[0]) {
      case "awaiting":
        return false;
      case "forward":
        return this.#forward(encoded(report, version));
      case "unforwardable":
        return this.#forward(new Unencodable(unpackThrown(report[3])));
      case "reply":
        resolve(encoded(report, version));
        break;
      case "silent":
        resolve(noReply);
        break;
      case "unencodable":
        resolve(new Unencodable(unpackThrown(report[3])));
        break;
      case "expired":
        reject(new NotRun(TIMEOUT, "it expired before a worker began it"));
        break;
      case "undecodable":
        reject(new NotRun(SERIALIZATION, "it could not be decoded", unpackThrown(report[3])));
        break;
      case "gaveUp":
        // The node knows a handler that gives up by its own signal's reason.
        reject(this.signal.aborted ? this.signal.reason : unpackThrown(report[3]));
        break;
      case "threw":
        reject(unpackThrown(report[3]));
    }
    return true;
  }

  #forward(payload: unknown): false {
    if (this.delivery.ended) return false;
    this.delivery.payload = payload;
    this.forward!();
    this.delivery.payload = this.payload;
    return false;
  }
}

function encoded(
  [, , , bytes, variants]: Extract<WorkerReport, { 0: "reply" | "forward" }>,
  version: number,
): EncodedPayload {
  return variants ? new Versioned(bytes, variants) : new EncodedPayload(bytes, version);
}
