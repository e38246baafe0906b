import { type CallbackEntry, isPending, RequestCallbacks } from "../base/callbacks.ts";
import type { Clock } from "../base/clock.ts";
import type { Endpoint } from "../base/endpoint.ts";
import {
  RequestFailure,
  type RequestFailureOptions,
  RequestFailureReason,
} from "../base/errors.ts";
import type { Linked, List } from "../base/list.ts";
import type { Progress } from "../base/progress.ts";
import type { Timer, Timers } from "../base/timers.ts";
import type { MessageId } from "../message/message.ts";
import type { VerbDefinition } from "../message/verb.ts";
import type { VerbOutcome } from "./metrics.ts";
import type { CallStats, VerbStats } from "./verb_stats.ts";

/** Cassandra takes ids to be 32-bit signed integers, and 0 to mean none. */
const MAX_ID = 2 ** 31 - 1;

/** What a caller wants of a reply. A probe is the library's own, and is left out of the counts. */
export type ReplyKind = "payload" | "message" | "probe";

/** The requests that have left on one link and await replies. They outlive the link. */
export interface SentRequests {
  readonly list: List<PendingRequest>;
  /** The service that they went to, if the link is duplex. */
  readonly incarnation: string | undefined;
  /** Tells that node from any other, whatever name it was dialled by. */
  readonly node: string;
  /** The address that a reply comes from if it is dialled back. */
  readonly replyAddress: Endpoint;
  /** Tells the peer that a request has been aborted. */
  cancel(request: PendingRequest): void;
}

/** A request that awaits its reply. Exactly one of its two functions is called, once. */
export class PendingRequest implements Linked<PendingRequest> {
  readonly verb: VerbDefinition;
  readonly kind: ReplyKind;
  readonly sentAt: number;
  readonly onReply: (reply: never) => void;
  readonly onFailure: (error: never) => void;
  entry!: CallbackEntry<PendingRequest>;
  /** The request's message, while it is queued. */
  queued: { abort(): void } | undefined = undefined;
  /** Stops watching its signals, if it has any. */
  unwatch: (() => void) | undefined = undefined;
  /** Set if the reply is due by way of `respondTo`: the request that carries this one, or itself. */
  carrier: PendingRequest | undefined = undefined;

  /** The statistics of its verb. A probe has none. */
  stats: CallStats | undefined = undefined;
  failFast = false;
  /** Whether it has a `parent`. */
  nested = false;
  /** Set once it has left: with which others, in which of the link's frames, and as which message of that. */
  sent: SentRequests | undefined = undefined;
  frame = 0;
  index = 0;
  previous: PendingRequest | undefined = undefined;
  next: PendingRequest | undefined = undefined;
  /** Whether its peer has said that it will never run. */
  turnedAway = false;

  get mayHaveRun(): boolean {
    const { sent, turnedAway } = this.carrier ?? this;
    return sent !== undefined && !turnedAway;
  }

  /** Notes that it is being written. */
  depart(sent: SentRequests, frame: number, index: number): void {
    if (!isPending(this.entry)) return;
    this.sent = sent;
    this.frame = frame;
    this.index = index;
    // A reply that is dialled back comes from an IP address, even if the request went to a name.
    this.entry.alias = sent.replyAddress;
    sent.list.push(this);
  }

  /** Whether a reply from this service can be its own. Two may claim one address. */
  wentTo(incarnation: string | undefined): boolean {
    const asked = this.sent?.incarnation;
    return asked === undefined || asked === incarnation;
  }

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

/** Settles each request of a service once: by a reply, a failure, its deadline or its signal. */
export class PendingRequests {
  readonly callbacks: RequestCallbacks<PendingRequest> = new RequestCallbacks();
  onTimeout: TimeoutObserver = () => ({ hint: "" });
  readonly #timers: Timers;
  readonly #clock: Clock;
  readonly #stats: VerbStats;
  readonly #progress: Progress;
  /** How stale the time that a request started from may be. Alarms ring this much later. */
  readonly #lagMs: number;
  /** Forwarded requests by the id of their carrier, which Cassandra 5.0 uses in place of theirs. */
  readonly #byCarrier = new Map<string, PendingRequest>();
  /** For each verb id, the last deadline of the requests that handlers have made with a `parent`. */
  readonly #nestedUntil = new Map<number, number>();
  #alarm: Timer | undefined;
  #alarmAt = Infinity;
  #lastId: number;
  #probes = 0;

  /** Ids start at random, so that a reply meant for an earlier process matches nothing. */
  constructor(timers: Timers, clock: Clock, random: number, stats: VerbStats, progress: Progress) {
    this.#progress = progress;
    this.#stats = stats;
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
    else (request.stats = this.#stats.of(request.verb.name)).active++;
    if (deadline < this.#alarmAt) this.#setAlarm(deadline);
  }

  /** Marks a request that has been added as one with a `parent`. */
  markNested(request: PendingRequest): void {
    const { verb: { id }, entry: { deadline } } = request;
    request.nested = true;
    if (deadline > (this.#nestedUntil.get(id) ?? -Infinity)) this.#nestedUntil.set(id, deadline);
  }

  /** Whether a request of this verb that has a `parent` may still await its reply. */
  hasNested(verbId: number, now: number): boolean {
    return now < (this.#nestedUntil.get(verbId) ?? -Infinity);
  }

  /** Awaits the reply of a node that `carrier` is to be forwarded to. */
  addForwarded(
    request: PendingRequest,
    id: MessageId,
    peer: Endpoint,
    carrier: PendingRequest,
  ): void {
    request.carrier = carrier;
    this.add(request, id, peer, carrier.entry.deadline);
    this.#byCarrier.set(`${carrier.entry.id} ${peer}`, request);
  }

  /** The request that a reply with this id from this peer is for. */
  find(id: MessageId, from: Endpoint): PendingRequest | undefined {
    return this.callbacks.get(id, from)?.callback ??
      (this.#byCarrier.size > 0 ? this.#byCarrier.get(`${id} ${from}`) : undefined);
  }

  /** Rejects a request, and withdraws its message or tells its peer. */
  abort(request: PendingRequest, reason: unknown): void {
    this.reject(request, reason, "ABORTED");
    request.queued?.abort();
    request.sent?.cancel(request);
  }

  resolve(request: PendingRequest, reply: unknown, now: number): void {
    if (!this.callbacks.delete(request.entry)) return;
    this.#forget(request, "OK", now);
    request.onReply(reply as never);
  }

  reject(request: PendingRequest, error: unknown, outcome: VerbOutcome): void {
    if (!this.callbacks.delete(request.entry)) return;
    this.#forget(request, outcome, this.#clock.now());
    request.onFailure(error as never);
  }

  /** Rejects with a failure that this node found. Timeouts are left to the request's deadline. */
  fail(request: PendingRequest, reason: RequestFailureReason, why: string, cause?: unknown): void {
    if (reason === RequestFailureReason.TIMEOUT) return;
    this.reject(request, failure(request, reason, why, { cause }), reason);
  }

  failAll(reason: RequestFailureReason, detail: string): void {
    this.callbacks.expire(Infinity, ({ callback: request }) => {
      this.#forget(request, reason, this.#clock.now());
      request.onFailure(failure(request, reason, detail) as never);
    });
  }

  #forget(request: PendingRequest, outcome: VerbOutcome, now: number): void {
    const { stats } = request;
    if (stats === undefined) this.#probes--;
    else {
      stats.active--;
      stats.count(outcome);
      stats.time(now - request.sentAt);
    }
    request.sent?.list.remove(request);
    request.unwatch?.();
    this.#progress.notify();
    if (request.carrier) {
      this.#byCarrier.delete(`${request.carrier.entry.id} ${request.entry.peer}`);
    }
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
    this.#forget(request, RequestFailureReason.TIMEOUT, this.#clock.now());
    request.onFailure(failure(request, RequestFailureReason.TIMEOUT, detail, { cause }) as never);
  }
}

/** The error for a request, worded the same wherever it failed. */
export function failure(
  { verb, entry: { peer }, mayHaveRun }: Pick<PendingRequest, "verb" | "mayHaveRun"> & {
    entry: { peer: Endpoint };
  },
  reason: RequestFailureReason,
  detail: string,
  options?: RequestFailureOptions,
): RequestFailure {
  const message = `${verb.name} to ${peer} failed with ${reason}${detail && `: ${detail}`}`;
  return new RequestFailure(reason, message, { mayHaveRun, ...options, peer });
}
