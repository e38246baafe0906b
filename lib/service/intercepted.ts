import { assertInvariant } from "../base/assert.ts";
import { tracedResolvers } from "../base/caller_stack.ts";
import { UNQUEUED } from "../base/deadline_queue.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import type { Timer } from "../base/timers.ts";
import { checkHeader, copyHeaders } from "../message/message.ts";
import { type OutboundCall, outboundHookFailure, runChain } from "../node/interceptors.ts";
import type { Uses } from "../node/parts.ts";
import { failure } from "../node/pending.ts";
import type { Call } from "./call.ts";
import type { Caller } from "./caller.ts";
import type { Captured, Lease, LeaseHolder } from "./kept_payloads.ts";

type Needs = Uses<"clock" | "timers" | "local" | "hooks" | "totals" | "pool" | "progress">;

const { CLOSED, OVERLOADED, TIMEOUT } = RequestFailureReason;
// Each of these replaces a payload that has been released, and makes any further attempt fail.
const NO_ROOM: Captured = {
  refusal: { reason: OVERLOADED, detail: "too many payloads wait in interceptors" },
};
const ENDED: Captured = { refusal: { reason: CLOSED, detail: "the request has ended already" } };
const EVICTED: Captured = {
  refusal: { reason: OVERLOADED, detail: "there was no room to keep its payload for a retry" },
};

/**
 * The call as interceptors see it. It is a class and not an object literal, because V8 may start to
 * allocate a literal's objects directly in its old generation. That would keep the payload alive
 * until a full collection.
 */
class CallView implements OutboundCall {
  readonly verb: Call["verb"];
  readonly peer: Call["peer"];
  payload: unknown;
  readonly headers: OutboundCall["headers"];

  constructor({ verb, peer, headers = new Map() }: Call, payload: unknown) {
    this.verb = verb;
    this.peer = peer;
    this.payload = payload;
    this.headers = headers;
  }
}

/**
 * A request that runs through `request` interceptors. An interceptor may delay the request or send
 * it again, so this class encodes the payload up front and keeps the bytes. It also makes sure that
 * the caller's promise settles at the deadline or on an abort, whatever the interceptors do.
 */
export class InterceptedRequest implements Timer, LeaseHolder {
  /**
   * When this request's timer fires: `#expiresAt` plus the most that the cheap clock can lag. Each
   * attempt (one send of the request) times out with the same allowance, so this timer never fires
   * before an attempt's.
   */
  readonly deadline: number;
  slot = UNQUEUED;
  readonly #parts: Needs;
  readonly #caller: Caller;
  readonly #call: Call;
  readonly #view: CallView;
  /** The request's deadline, which all its attempts share. */
  readonly #expiresAt: number;
  readonly #outcome: PromiseWithResolvers<unknown>;
  /** Counts the encoded payload toward the memory limit of `KeptPayloads`. */
  readonly #lease: Lease | undefined;
  #captured: Captured;
  #unwatch: (() => void) | undefined = undefined;
  /** The promise of the reply to the first attempt. */
  #firstReply: Promise<unknown> | undefined = undefined;
  /** Whether `next` has been called. A call that throws counts too, though it has no reply. */
  #tried = false;
  #ended = false;

  constructor(
    parts: Needs,
    caller: Caller,
    call: Call,
    payload: unknown,
    alreadyCaptured: Captured | undefined,
    expiresAt: number,
  ) {
    this.deadline = expiresAt + parts.timers.lagMs;
    this.#parts = parts;
    this.#caller = caller;
    this.#call = call;
    this.#outcome = call.direct ? tracedResolvers() : Promise.withResolvers();
    call.direct = false;
    this.#view = new CallView(call, payload);
    this.#expiresAt = expiresAt;
    const captured = this.#captured = alreadyCaptured ??
      caller.capture(call.verb, payload, call.peer, parts.pool);
    if (captured.encoded !== undefined) {
      this.#lease = caller.kept.take(captured, this);
      if (this.#lease === undefined) this.#releasePayload(NO_ROOM);
    }
    caller.interceptedCount++;
  }

  run(): Promise<unknown> {
    const result = runChain(this.#parts.hooks.interceptors.request, this.#view, () => this.#next());
    result.then((value) => this.#end() && this.#outcome.resolve(value), this.#reject);
    // If the interceptors returned the first attempt's own promise, that promise already obeys the
    // deadline and the signals, so no timer is needed.
    if (result !== this.#firstReply) this.#supervise();
    return this.#outcome.promise;
  }

  /** Called when `KeptPayloads` needs the payload's memory. The request can then not be retried. */
  onEvicted(): void {
    this.#releasePayload(EVICTED);
  }

  /** Starts to enforce the request's deadline and abort signals while the interceptors run. */
  #supervise(): void {
    const call = this.#call;
    this.#parts.timers.add(this);
    if (!call.abortable) return;
    this.#unwatch = call.watch(this.#caller.signals, this.#reject);
    // An interceptor may have aborted a signal before the watch above began.
    if (call.isAbortedBy(call.signal)) this.#reject(call.signal.reason);
    if (call.isAbortedBy(call.parentSignal)) this.#reject(call.parentSignal.reason);
  }

  #next(): Promise<unknown> {
    const { headers } = this.#view;
    if (headers.size > 0) { for (const [name, value] of headers) checkHeader(name, value); }
    if (!this.#tried) {
      this.#tried = true;
      return this.#firstReply = this.#send(headers);
    }
    const copy = copyHeaders(headers);
    // Yield to the event loop before a retry. A refused attempt fails immediately, so a retry loop
    // would otherwise block everything else.
    return this.#parts.clock.nextTurn().then(() => this.#send(copy));
  }

  #send(headers: Call["headers"]): Promise<unknown> {
    const { payload } = this.#view;
    const reply = this.#caller.attempt(
      this.#call,
      headers,
      payload,
      this.#captured,
      this.#expiresAt,
    );
    this.#caller.kept.markSent(this.#lease);
    return reply;
  }

  async expire(): Promise<void> {
    const { clock, local } = this.#parts;
    // Yield first, so that an interceptor which catches its attempt's timeout can still return a
    // result of its own.
    await clock.nextTurn();
    const { verb, peer, timeoutMs } = this.#call;
    const [reason, detail] = local.phase === "closed"
      ? [CLOSED, "the service was shut down"]
      : [TIMEOUT, `an interceptor was still waiting after ${Math.round(timeoutMs)} ms`];
    this.#reject(failure({ verb, entry: { peer }, mayHaveRun: false }, reason, detail));
  }

  readonly #reject = (error: unknown): void => {
    if (!this.#end()) return;
    // After a failure, the deadline or an abort, the interceptors may not send again. After a
    // success they may, as a cache does when it answers first and refreshes afterwards.
    this.#releasePayload(ENDED);
    if (this.#call.attempt === undefined) {
      this.#call.countUnsent(this.#parts, this.#expiresAt, error);
    }
    error = outboundHookFailure(error, this.#call.peer);
    // The last attempt's error may say `mayHaveRun: false`, although an earlier attempt may have
    // run.
    if (error instanceof RequestFailure && this.#call.attemptsThatMayRun.length > 0) {
      Object.assign(error, { mayHaveRun: true });
    }
    this.#outcome.reject(error);
  };

  /** Releases what the request holds. Returns false if the request had already ended. */
  #end(): boolean {
    if (this.#ended) return false;
    this.#parts.timers.cancel(this);
    this.#unwatch?.();
    this.#caller.kept.end(this.#lease);
    this.#caller.interceptedCount--;
    assertInvariant(this.#caller.interceptedCount >= 0, "an intercepted request ends only once");
    this.#parts.progress.notify();
    return this.#ended = true;
  }

  /** Drops the payload. Further attempts fail with the refusal in `instead`. */
  #releasePayload(instead: Captured): void {
    this.#captured = instead;
    this.#view.payload = undefined;
  }
}
