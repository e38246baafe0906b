import { type CallbackEntry, RequestCallbacks } from "../base/callbacks.ts";
import type { Clock } from "../base/clock.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import type { Timer, Timers } from "../base/timers.ts";
import type { MessageId } from "../message/message.ts";
import type { VerbDefinition } from "../message/verb.ts";

/** Cassandra takes ids to be 32-bit signed integers, and 0 to mean none. */
const MAX_ID = 2 ** 31 - 1;

/** What a caller wants of a reply. A probe is the library's own, and is left out of the counts. */
export type ReplyKind = "payload" | "message" | "probe";

/** A request that awaits its reply. Exactly one of its two functions is called, once. */
export class PendingRequest {
  readonly verb: VerbDefinition;
  readonly kind: ReplyKind;
  readonly sentAt: number;
  readonly onReply: (reply: never) => void;
  readonly onFailure: (error: never) => void;
  entry!: CallbackEntry<PendingRequest>;
  /** The request's message, while it is queued. */
  queued: { abort(): void } | undefined = undefined;
  signal: AbortSignal | undefined = undefined;

  /** Neither function may throw. */
  constructor(
    verb: VerbDefinition,
    kind: ReplyKind,
    sentAt: number,
    onReply: (reply: never) => void,
    onFailure: (error: RequestFailure) => void,
  ) {
    this.verb = verb;
    this.kind = kind;
    this.sentAt = sentAt;
    this.onReply = onReply;
    this.onFailure = onFailure;
  }
}

/** Counts a timeout against a peer, and returns what is known of its cause. */
export type TimeoutObserver = (peer: Endpoint) => { hint: string; cause?: Error };

interface SignalGroup {
  readonly members: Set<PendingRequest>;
  readonly onAbort: () => void;
}

/** Settles each request of a service once: by a reply, a failure, its deadline or its signal. */
export class PendingRequests {
  readonly callbacks: RequestCallbacks<PendingRequest> = new RequestCallbacks();
  onTimeout: TimeoutObserver = () => ({ hint: "" });
  readonly #timers: Timers;
  readonly #clock: Clock;
  /** How stale the time that a request started from may be. Alarms ring this much later. */
  readonly #lagMs: number;
  /** One listener for each signal, however many requests share it. */
  readonly #signals = new Map<AbortSignal, SignalGroup>();
  #alarm: Timer | undefined;
  #alarmAt = Infinity;
  #lastId: number;
  #probes = 0;

  /** Ids start at random, so that a reply meant for an earlier process matches nothing. */
  constructor(timers: Timers, clock: Clock, random: number) {
    this.#timers = timers;
    this.#clock = clock;
    this.#lagMs = timers.lagMs;
    this.#lastId = Math.floor(random * MAX_ID) | 0;
  }

  /** How many of the application's requests await a reply. */
  get size(): number {
    return this.callbacks.size - this.#probes;
  }

  nextId(): number {
    return this.#lastId = this.#lastId >= MAX_ID ? 1 : this.#lastId + 1;
  }

  add(request: PendingRequest, id: MessageId, peer: Endpoint, deadline: number): void {
    request.entry = this.callbacks.add(id, peer, deadline, request);
    if (request.kind === "probe") this.#probes++;
    if (deadline < this.#alarmAt) this.#setAlarm(deadline);
  }

  /** Rejects the request with the signal's reason when it aborts. */
  watch(request: PendingRequest, signal: AbortSignal): void {
    let group = this.#signals.get(signal);
    if (group === undefined) {
      const members = new Set<PendingRequest>();
      const onAbort = (): void => {
        for (const member of members) {
          this.reject(member, signal.reason);
          member.queued?.abort();
        }
      };
      signal.addEventListener("abort", onAbort);
      this.#signals.set(signal, group = { members, onAbort });
    }
    group.members.add(request);
    request.signal = signal;
  }

  resolve(request: PendingRequest, reply: unknown): void {
    if (!this.callbacks.delete(request.entry)) return;
    this.#forget(request);
    request.onReply(reply as never);
  }

  reject(request: PendingRequest, error: unknown): void {
    if (!this.callbacks.delete(request.entry)) return;
    this.#forget(request);
    request.onFailure(error as never);
  }

  /** Rejects with a failure that this node found. Timeouts are left to the request's deadline. */
  fail(request: PendingRequest, reason: RequestFailureReason, why: string, cause?: unknown): void {
    if (reason === RequestFailureReason.TIMEOUT) return;
    this.reject(request, failure(request, reason, why, cause));
  }

  failAll(reason: RequestFailureReason, detail: string): void {
    this.callbacks.expire(Infinity, ({ callback: request }) => {
      this.#forget(request);
      request.onFailure(failure(request, reason, detail) as never);
    });
  }

  #forget(request: PendingRequest): void {
    if (request.kind === "probe") this.#probes--;
    const signal = request.signal;
    if (signal === undefined) return;
    const { members, onAbort } = this.#signals.get(signal)!;
    members.delete(request);
    if (members.size > 0) return;
    signal.removeEventListener("abort", onAbort);
    this.#signals.delete(signal);
  }

  #setAlarm(deadline: number): void {
    this.#timers.cancel(this.#alarm);
    this.#alarmAt = deadline;
    this.#alarm = this.#timers.at(deadline + this.#lagMs, () => {
      this.callbacks.expire(
        this.#clock.now() - this.#lagMs,
        ({ callback }) => this.#timeOut(callback),
      );
      this.#alarmAt = Infinity;
      if (this.callbacks.size > 0) this.#setAlarm(this.callbacks.nextDeadline);
    });
  }

  #timeOut(request: PendingRequest): void {
    const { peer, deadline } = request.entry;
    const { hint, cause } = request.kind === "probe" ? { hint: "" } : this.onTimeout(peer);
    const detail = `no reply in ${Math.round(deadline - request.sentAt)} ms${hint}`;
    this.#forget(request);
    request.onFailure(failure(request, RequestFailureReason.TIMEOUT, detail, cause) as never);
  }
}

/** The error for a request, worded the same wherever it failed. */
export function failure(
  { verb, entry: { peer } }: PendingRequest,
  reason: RequestFailureReason,
  detail: string,
  cause?: unknown,
  remote: boolean = false,
): RequestFailure {
  const message = `${verb.name} to ${peer} failed with ${reason}${detail && `: ${detail}`}`;
  return new RequestFailure(reason, message, { peer, cause, remote });
}
