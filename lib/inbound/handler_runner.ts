import { isAbortOf, isDeclined, isForwarded, RequestFailureReason } from "../base/errors.ts";
import { List } from "../base/list.ts";
import { reportOf } from "../message/failure.ts";
import { isThenable, noReply } from "../message/handler.ts";
import type { DropReason } from "../node/counters.ts";
import type { VerbOutcome } from "../node/metrics.ts";
import type { Parts } from "../node/parts.ts";
import type { DeferredWork } from "./thread/deferred_work.ts";
import { InboundContext } from "./inbound_context.ts";
import type { InboundMessage } from "./inbound_message.ts";
import { intercept } from "./intercept.ts";
import { NotRun } from "./not_run.ts";
import type { Responder } from "./responder.ts";

const { CLOSED, SERIALIZATION, TIMEOUT } = RequestFailureReason;

/** Whether a handler returned or threw synchronously, or returned a promise that settled later. */
type End = "immediate" | "awaited";

/** The ways in which a message can end. `Dispatcher` implements and documents each of them. */
export interface MessageEnder {
  complete(message: InboundMessage): void;
  drop(message: InboundMessage, reason: DropReason, detail: string): void;
  dropUndecodable(message: InboundMessage, error: unknown): void;
}

/**
 * Calls the handlers of decoded messages, and sends what they return or throw to their callers.
 * When a handler ends, its run time goes to the estimators that control overload, and its
 * concurrency slot goes back to its stage.
 */
export class HandlerRunner {
  readonly #parts: Parts;
  readonly #dispatcher: MessageEnder;
  readonly #responder: Responder;
  readonly #deferred: DeferredWork;
  /** The messages whose handlers have returned a promise that has not settled yet. */
  readonly #running = new List<InboundMessage>();
  /**
   * The first message in `#running` that `indexForCancels` has not indexed. The messages after this
   * one have not been indexed either.
   */
  #firstUnindexed: InboundMessage | undefined = undefined;

  constructor(
    parts: Parts,
    dispatcher: MessageEnder,
    responder: Responder,
    deferred: DeferredWork,
  ) {
    this.#parts = parts;
    this.#dispatcher = dispatcher;
    this.#responder = responder;
    this.#deferred = deferred;
  }

  /**
   * Calls a message's handler, through the interceptors if there are any. If the handler returns a
   * promise, this returns an estimate of how many milliseconds the handler will still compute after
   * its `await`s (see `DeferredWork`). If the handler has already ended, this returns 0.
   */
  run(message: InboundMessage, now: number): number {
    const parts = this.#parts;
    const { handler, handOff } = message.registration!;
    const context = new InboundContext(parts, message);
    let result: unknown;
    this.#deferred.onStart(now);
    try {
      result =
        parts.hooks.interceptors.handle.length === 0 && message.extras?.forwardTo === undefined &&
          handOff === undefined
          ? parts.scope.run(handler, message.payload, context)
          : parts.scope.run(() => intercept(parts, this.#responder, message, context));
      if (isThenable(result)) {
        return this.#await(message, Promise.resolve(result), now);
      }
    } catch (error) {
      this.#onThrow(message, error, "immediate");
      return 0;
    }
    this.#onResult(message, result, "immediate");
    return 0;
  }

  /**
   * Enters the requests whose handlers are running into their peers' `cancellable` maps, where a
   * cancel can find them. This is done only when a cancel arrives, because most requests are never
   * cancelled, and entering each into a `Map` would make a small request half as costly again.
   */
  indexForCancels(): void {
    for (let message = this.#firstUnindexed; message !== undefined; message = message.next) {
      message.whenCancelled(abortHandler);
    }
    this.#firstUnindexed = undefined;
  }

  /** Fails the requests whose handlers are still running as `CLOSED`, and aborts their signals. */
  close(): void {
    for (let message; (message = this.#running.first) !== undefined;) {
      this.#untrack(message);
      this.#responder.fail(message, {
        reason: CLOSED,
        description: "the node shut down while the handler was running",
      });
      this.#dispatcher.complete(message);
      message.registration!.stats.count(CLOSED);
      message.registration!.stage.leave(message);
      message.abort(CLOSED, "The service is shut down");
    }
  }

  /** Tracks a handler that has returned a promise. Returns the same estimate as `run`. */
  #await(message: InboundMessage, result: Promise<unknown>, now: number): number {
    this.#running.push(message);
    this.#firstUnindexed ??= message;
    result.then(
      (value) => this.#resume(message) && this.#onResult(message, value, "awaited"),
      (error) => this.#resume(message) && this.#onThrow(message, error, "awaited"),
    );
    return this.#deferred.onAwait(message.registration!.deferredCost, message.ageMs(now), now);
  }

  /**
   * Stops tracking a handler whose promise has settled. Returns false if a shutdown has already
   * ended the message, in which case the handler's outcome is ignored.
   */
  #resume(message: InboundMessage): boolean {
    if (message.ended) return false;
    this.#untrack(message);
    return true;
  }

  #untrack(message: InboundMessage): void {
    if (this.#firstUnindexed === message) this.#firstUnindexed = message.next;
    this.#running.remove(message);
  }

  #onResult(message: InboundMessage, value: unknown, end: End): void {
    const now = this.#parts.timers.sample();
    const replies = value !== noReply && !message.cancelled;
    const failure = replies ? this.#responder.reply(message, value, now) : undefined;
    // A handler that ends after the deadline counts as timed out, unless its verb has no reply.
    const late = now >= message.deadline && message.verb!.reply !== undefined;
    const outcome = failure ?? (message.cancelled ? "ABORTED" : late ? TIMEOUT : "OK");
    this.#finish(message, outcome, end, now);
  }

  #onThrow(message: InboundMessage, error: unknown, end: End): void {
    if (error instanceof NotRun) {
      if (error.reason === SERIALIZATION) this.#dispatcher.dropUndecodable(message, error.cause);
      else this.#dispatcher.drop(message, error.reason, error.message);
      return message.registration!.stage.leave(message);
    }
    const { clock, events, totals } = this.#parts;
    const outcome = outcomeOf(message, error);
    if (outcome === "DECLINED") totals.declined++;
    // Besides a declined request, two errors are not reported as this handler's fault: giving up
    // after a cancel, which is expected, and a failure that the handler only passes on from another
    // node.
    else if (outcome !== "ABORTED" && !isForwarded(error)) {
      events.report("handler", error, message.from, message.verb!.name);
    }
    // The caller is told that the request had no effect only if the handler declined it, and
    // neither forwarding nor an earlier call of the handler may have had side effects.
    const mayHaveRun = message.sideEffectCount > 0 ||
      !isDeclined(error, message.controller?.signal);
    if (!message.cancelled) this.#responder.fail(message, { ...reportOf(error), mayHaveRun });
    this.#finish(message, outcome, end, clock.now());
  }

  /**
   * Called when a handler has returned or thrown. Ends its message, which releases the message's
   * memory. It also records the run, and frees the concurrency slot.
   */
  #finish(message: InboundMessage, outcome: VerbOutcome, end: End, now: number): void {
    const { stage, limit, runTime, deferredCost, stats } = message.registration!;
    const runMs = now - message.startedAt;
    this.#dispatcher.complete(message);
    stats.count(outcome);
    stats.time(runMs);
    runTime.observe(runMs, message.timeoutMs, now);
    message.queue?.onEnd(message, now);
    if (end === "awaited") {
      this.#deferred.onEnd(deferredCost, runMs, now);
      limit.onEnd(message, now);
    } else {
      this.#deferred.onImmediateEnd(now);
      limit.onImmediateEnd(now);
    }
    stage.leave(message);
  }
}

/** The outcome to count in the metrics for a handler that has thrown `error`. */
function outcomeOf(message: InboundMessage, error: unknown): VerbOutcome {
  if (isDeclined(error)) return "DECLINED";
  if (!isAbortOf(message.controller?.signal, error)) return "ERROR";
  return message.cancelled ? "ABORTED" : TIMEOUT;
}

function abortHandler(message: InboundMessage): void {
  message.abort(CLOSED, "The caller has aborted the request");
}
