import { isPending } from "../base/callbacks.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import type { Timer } from "../base/timers.ts";
import { headerEntries, toHeaders } from "../message/message.ts";
import { type OutboundCall, runChain } from "../node/interceptors.ts";
import type { Uses } from "../node/parts.ts";
import { failure, type PendingRequest } from "../node/pending.ts";
import type { Call, Captured } from "./call.ts";
import type { KeptPayloads, Lease } from "./kept_payloads.ts";

type Needs = Uses<"clock" | "timers" | "local" | "requests" | "hooks">;

/** Sends one attempt of a request. */
export type Attempt = (
  call: Call,
  value: unknown,
  captured: Captured,
  deadline: number,
) => Promise<unknown>;

const { CLOSED, OVERLOADED, TIMEOUT } = RequestFailureReason;
const NO_ROOM: Captured = {
  refusal: { reason: OVERLOADED, detail: "too many payloads wait in interceptors" },
};
const ENDED: Captured = { refusal: { reason: CLOSED, detail: "the request has ended already" } };
const EVICTED: Captured = {
  refusal: { reason: OVERLOADED, detail: "there was no room to keep its payload for a retry" },
};

/**
 * A request that runs through interceptors. They may wait or send again, so this keeps the payload
 * as it was, and holds them to the request's deadline and signals.
 */
export class InterceptedRequest {
  readonly result: Promise<unknown>;
  readonly #parts: Needs;
  readonly #kept: KeptPayloads;
  readonly #call: Call;
  readonly #view: Omit<OutboundCall, "payload"> & { payload: unknown };
  readonly #deadline: number;
  readonly #timer: Timer;
  readonly #unwatch: () => void;
  readonly #outcome = Promise.withResolvers<unknown>();
  readonly #lease: Lease | undefined;
  #captured: Captured;
  /** The attempts that may have run, or may yet. */
  #attempts: PendingRequest[] = [];
  #tries = 0;
  #ended = false;

  constructor(parts: Needs, kept: KeptPayloads, call: Call, payload: unknown, captured: Captured) {
    const { clock, timers, requests } = parts;
    const { verb, peer } = call;
    this.result = this.#outcome.promise;
    this.#parts = parts;
    this.#kept = kept;
    this.#call = call;
    this.#view = {
      verb,
      peer,
      payload,
      headers: new Map(call.givenHeaders && headerEntries(call.givenHeaders)),
    };
    this.#captured = captured;
    if ("encoded" in captured) {
      this.#lease = kept.take(captured.encoded, () => this.#letGo(EVICTED));
      if (this.#lease === undefined) this.#letGo(NO_ROOM);
    }
    this.#deadline = clock.now() + call.timeoutMs;
    this.#timer = timers.at(this.#deadline + timers.lagMs, () => this.#onDeadline());
    this.#unwatch = requests.watch(call, (reason) => this.#end(this.#outcome.reject, reason));
  }

  run(attempt: Attempt): Promise<unknown> {
    const { resolve, reject } = this.#outcome;
    runChain(this.#parts.hooks.interceptors.request, this.#view, () => this.#next(attempt))
      .then((value) => this.#end(resolve, value), (error) => this.#end(reject, error));
    return this.result;
  }

  #next(attempt: Attempt): Promise<unknown> {
    const onAttempt = (request: PendingRequest): void => {
      this.#attempts = [...this.#attempts.filter(isLive), request];
      this.#call.onAttempt?.(request);
    };
    const call = { ...this.#call, onAttempt, headers: toHeaders(this.#view.headers) };
    const send = (): Promise<unknown> => {
      const reply = attempt(call, this.#view.payload, this.#captured, this.#deadline);
      this.#kept.spare(this.#lease);
      return reply;
    };
    // A refusal comes at once, so a loop of retries would otherwise never let anything else run.
    return this.#tries++ === 0 ? send() : this.#parts.clock.nextTurn().then(send);
  }

  async #onDeadline(): Promise<void> {
    const { clock, local } = this.#parts;
    // An interceptor that turns its request's timeout into a result has a turn to do so.
    await clock.nextTurn();
    const { verb, peer, timeoutMs } = this.#call;
    const [reason, detail] = local.phase === "closed"
      ? [CLOSED, "the service was shut down"]
      : [TIMEOUT, `an interceptor was still waiting after ${Math.round(timeoutMs)} ms`];
    this.#end(
      this.#outcome.reject,
      failure({ verb, entry: { peer }, mayHaveRun: false }, reason, detail),
    );
  }

  #end(settle: (outcome: unknown) => void, outcome: unknown): void {
    if (this.#ended) return;
    this.#ended = true;
    this.#parts.timers.cancel(this.#timer);
    this.#unwatch();
    this.#kept.end(this.#lease);
    // One that has answered by itself may still send, as a cache does to refresh. One that was
    // overtaken by the deadline or a signal may not.
    if (settle === this.#outcome.reject) this.#letGo(ENDED);
    // The last attempt's failure does not know of the others.
    if (outcome instanceof RequestFailure && this.#attempts.some(isLive)) {
      Object.assign(outcome, { mayHaveRun: true });
    }
    settle(outcome);
  }

  #letGo(instead: Captured): void {
    this.#captured = instead;
    this.#view.payload = undefined;
  }
}

function isLive(attempt: PendingRequest): boolean {
  return attempt.mayHaveRun || isPending(attempt.entry);
}
