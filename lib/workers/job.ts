import { RequestFailureReason } from "../base/errors.ts";
import type { InboundMessage } from "../inbound/inbound_message.ts";
import { NotRun } from "../inbound/not_run.ts";
import { noReply } from "../message/handler.ts";
import { EncodedPayload } from "./encoded_payload.ts";
import type { WorkerReport } from "./protocol.ts";
import { Unencodable, Versioned } from "./proxy_verb.ts";
import { unpackThrown } from "./thrown.ts";

const { SERIALIZATION, TIMEOUT } = RequestFailureReason;

/** Estimates how long one message of a verb keeps a worker thread busy. */
export class JobCost {
  /** The estimate, or undefined until a message has been measured. */
  ms: number | undefined = undefined;

  /**
   * Adds a sample. The estimate rises at once and falls slowly, because too low an estimate would
   * queue work inside a thread, where it cannot be shed (refused under overload) or given to
   * another thread.
   */
  observe(ms: number): void {
    this.ms = Math.max(ms, 0.75 * (this.ms ?? 0) + 0.25 * ms);
  }
}

/** The main thread's record of one message that a worker is to handle. */
export class Job {
  readonly message: InboundMessage;
  readonly payload: EncodedPayload;
  readonly signal: AbortSignal;
  readonly cost: JobCost;
  /** Sends `message.payload` to the message's forwarding targets, if it has any. */
  readonly forward: (() => void) | undefined;
  /** Settles with the handler's encoded reply or its error. */
  readonly outcome: PromiseWithResolvers<unknown> = Promise.withResolvers();
  /**
   * The estimated time that the job adds to its thread's backlog, which is the work that the thread
   * has been sent and has not yet done. It is cleared once the worker reports that the handler has
   * returned, even if it returned a promise.
   */
  backlogMs: number | undefined = undefined;
  /**
   * The thread numbers its periodic checks for a stuck worker. This is the number of the first
   * check that found the job past its deadline, or `Infinity` if none has.
   */
  lateSince = Infinity;
  /**
   * What to do when `signal` aborts. The pool or the thread that currently holds the job sets this.
   */
  onAbort: (() => void) | undefined = undefined;

  constructor(
    message: InboundMessage,
    signal: AbortSignal,
    cost: JobCost,
    forward: Job["forward"],
  ) {
    this.message = message;
    this.payload = message.payload as EncodedPayload;
    this.signal = signal;
    this.cost = cost;
    this.forward = forward;
    signal.addEventListener("abort", () => this.onAbort?.());
  }

  /**
   * Acts on a worker's report about this job, and returns true if the job has ended. `version` is
   * the newest messaging version, which is the one that the worker encodes for.
   */
  applyReport(report: WorkerReport, version: number): boolean {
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
        // The main thread recognises a handler that gave up by comparing the error with the reason
        // of its own signal, so the worker's copy of that reason would not do.
        reject(this.signal.aborted ? this.signal.reason : unpackThrown(report[3]));
        break;
      case "threw":
        reject(unpackThrown(report[3]));
    }
    return true;
  }

  /**
   * Sends `payload`, which the worker has re-encoded, to the message's forwarding targets. It
   * replaces `message.payload` only during that call. Returns false, because the job has not ended.
   */
  #forward(payload: unknown): false {
    if (this.message.ended) return false;
    this.message.payload = payload;
    this.forward!();
    this.message.payload = this.payload;
    return false;
  }
}

function encoded(
  [, , , bytes, variants]: Extract<WorkerReport, { 0: "reply" | "forward" }>,
  version: number,
): EncodedPayload {
  return variants ? new Versioned(bytes, variants) : new EncodedPayload(bytes, version);
}
