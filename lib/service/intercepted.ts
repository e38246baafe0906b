import { tracedResolvers } from "../base/caller_stack.ts";
import { LARGE_MESSAGE_THRESHOLD } from "../base/connection_type.ts";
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
const NO_ROOM: Captured = {
  refusal: { reason: OVERLOADED, detail: "too many payloads wait in interceptors" },
};
const ENDED: Captured = { refusal: { reason: CLOSED, detail: "the request has ended already" } };
const EVICTED: Captured = {
  refusal: { reason: OVERLOADED, detail: "there was no room to keep its payload for a retry" },
};

/** What interceptors see. V8 would learn to put a literal into its old space, with the payload. */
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
 * A request that runs through interceptors. They may wait or send again, so this keeps the payload
 * as it was, and holds them to the request's deadline and signals.
 */
export class InterceptedRequest implements Timer, LeaseHolder {
  /** When its timer rings, which is no sooner than its attempts time out. */
  readonly deadline: number;
  slot = UNQUEUED;
  readonly #parts: Needs;
  readonly #caller: Caller;
  readonly #call: Call;
  readonly #view: CallView;
  readonly #expiresAt: number;
  readonly #outcome: PromiseWithResolvers<unknown>;
  readonly #lease: Lease | undefined;
  #captured: Captured;
  /** The buffer of a large payload that no other call shares. It goes back to the pool. */
  #pooled: Uint8Array | undefined = undefined;
  #unwatch: (() => void) | undefined = undefined;
  /** The reply to its first attempt. */
  #firstReply: Promise<unknown> | undefined = undefined;
  #ended = false;

  constructor(
    parts: Needs,
    caller: Caller,
    call: Call,
    payload: unknown,
    shared: Captured | undefined,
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
    const captured = this.#captured = shared ??
      caller.capture(call.verb, payload, call.peer, parts.pool);
    const bytes = captured.encoded?.bytes;
    if (shared === undefined && bytes !== undefined && bytes.length > LARGE_MESSAGE_THRESHOLD) {
      this.#pooled = bytes;
    }
    if (captured.encoded !== undefined) {
      this.#lease = caller.kept.take(captured, this);
      if (this.#lease === undefined) this.#letGo(NO_ROOM);
    }
    caller.intercepted++;
  }

  run(): Promise<unknown> {
    const result = runChain(this.#parts.hooks.interceptors.request, this.#view, () => this.#next());
    result.then((value) => this.#end() && this.#outcome.resolve(value), this.#reject);
    // Interceptors that have returned the attempt's own promise cannot outlast the attempt.
    if (result !== this.#firstReply) this.#supervise();
    return this.#outcome.promise;
  }

  onEvicted(): void {
    this.#letGo(EVICTED);
  }

  /** Holds the interceptors to the request's deadline and signals. */
  #supervise(): void {
    const call = this.#call;
    this.#parts.timers.add(this);
    if (!call.abortable) return;
    this.#unwatch = call.watch(this.#caller.signals, this.#reject);
    // An interceptor may have aborted a signal just now.
    if (call.endedBy(call.signal)) this.#reject(call.signal.reason);
    if (call.endedBy(call.parent)) this.#reject(call.parent.reason);
  }

  #next(): Promise<unknown> {
    const { headers } = this.#view;
    if (headers.size > 0) { for (const [name, value] of headers) checkHeader(name, value); }
    if (this.#firstReply === undefined) return this.#firstReply = this.#send(headers);
    const copy = copyHeaders(headers);
    // A refusal comes at once, so a loop of retries would otherwise never let anything else run.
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
    this.#caller.kept.spare(this.#lease);
    return reply;
  }

  async expire(): Promise<void> {
    const { clock, local } = this.#parts;
    // An interceptor that turns its request's timeout into a result has a turn to do so.
    await clock.nextTurn();
    const { verb, peer, timeoutMs } = this.#call;
    const [reason, detail] = local.phase === "closed"
      ? [CLOSED, "the service was shut down"]
      : [TIMEOUT, `an interceptor was still waiting after ${Math.round(timeoutMs)} ms`];
    this.#reject(failure({ verb, entry: { peer }, mayHaveRun: false }, reason, detail));
  }

  readonly #reject = (error: unknown): void => {
    if (!this.#end()) return;
    // One that has answered by itself may still send, as a cache does to refresh. One that was
    // overtaken by the deadline or a signal may not.
    this.#letGo(ENDED);
    if (this.#call.attempt === undefined) {
      this.#call.countUnsent(this.#parts, this.#expiresAt, error);
    }
    error = outboundHookFailure(error, this.#call.peer);
    // The last attempt's failure does not know of the others.
    if (error instanceof RequestFailure && this.#call.liveAttempts.length > 0) {
      Object.assign(error, { mayHaveRun: true });
    }
    this.#outcome.reject(error);
  };

  /** Returns false if it has ended already. */
  #end(): boolean {
    if (this.#ended) return false;
    this.#parts.timers.cancel(this);
    this.#unwatch?.();
    this.#caller.kept.end(this.#lease);
    this.#caller.intercepted--;
    this.#parts.progress.notify();
    // A copy that has been sent may be dropped at any time, and a large one is wanted back.
    if (this.#pooled !== undefined && this.#firstReply !== undefined) this.#letGo(EVICTED);
    return this.#ended = true;
  }

  #letGo(instead: Captured): void {
    this.#captured = instead;
    this.#view.payload = undefined;
    if (this.#pooled !== undefined) this.#parts.pool.giveUnseen(this.#pooled);
    this.#pooled = undefined;
  }
}
