import { assertInvariant, assertionsEnabled } from "../base/assert.ts";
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

/** The highest request id. Cassandra treats ids as 32-bit signed integers, and 0 as no id. */
const MAX_ID = 2 ** 31 - 1;

/** The requests that have settled. It is filled only while assertions are enabled. */
const settled = new WeakSet<PendingRequest>();

/**
 * What a request resolves to: the reply's `"payload"`, or the whole reply `"message"`. A `"probe"`
 * is a liveness check by the library itself, and is left out of the request metrics.
 */
export type ReplyKind = "payload" | "message" | "probe";

/**
 * The requests that were written to one link (an established socket) and still await replies. This
 * object outlives the link, because a reply may arrive on another link.
 */
export interface SentRequests {
  readonly list: List<PendingRequest>;
  /**
   * The random id of the service that the requests went to. It is known only if the link is duplex,
   * meaning that both ends run this library and the link also carries replies.
   */
  readonly incarnation: string | undefined;
  /**
   * Identifies the receiving node, and is the same whichever of its names or addresses was dialled.
   */
  readonly node: string;
  /** The address that a reply comes from if the peer dials back to deliver it. */
  readonly replyAddress: Endpoint;
  /** Notifies the peer that a request has been aborted. */
  cancel(request: PendingRequest): void;
}

/**
 * A request that awaits its reply. Exactly one of `onReply` and `onFailure` is called, exactly
 * once.
 */
export class PendingRequest implements Linked<PendingRequest> {
  readonly verb: VerbDefinition;
  readonly kind: ReplyKind;
  readonly sentAt: number;
  readonly onReply: (reply: never) => void;
  readonly onFailure: (error: never) => void;
  /**
   * The request's entry in the registry, with its id, peer and deadline. `PendingRequests.add` sets
   * it.
   */
  entry!: CallbackEntry<PendingRequest>;
  /** The request's message while it is in a send queue, so that an abort can withdraw it. */
  queued: { abort(): void } | undefined = undefined;
  /** Unsubscribes from the request's abort signals, if it has any. */
  unwatch: (() => void) | undefined = undefined;
  /**
   * The request whose message is really sent. It is set only if the reply does not come straight
   * back from the node that was sent that message, which happens in two cases. If this request
   * stands for a copy that another node forwards (`forwardTo`), the carrier is the request to the
   * forwarding node. If this request names its own `respondTo` address, it is its own carrier.
   */
  carrier: PendingRequest | undefined = undefined;

  /** The statistics of the request's verb. A probe has none. */
  stats: CallStats | undefined = undefined;
  /** Whether the request fails with `NODE_DOWN` if its peer is known to be unreachable. */
  failFast = false;
  /** Whether a handler made this request, with its context as `parent`. */
  nested = false;
  /** The requests of the link that this request was written to. It is unset until then. */
  sent: SentRequests | undefined = undefined;
  /** The sequence number, on that link, of the frame that contains the request. */
  frame = 0;
  /** The position of the request among the messages of that frame. */
  index = 0;
  previous: PendingRequest | undefined = undefined;
  next: PendingRequest | undefined = undefined;
  /** Whether the peer has confirmed that the request has not run and never will. */
  knownNotRun = false;

  get mayHaveRun(): boolean {
    const { sent, knownNotRun } = this.carrier ?? this;
    return sent !== undefined && !knownNotRun;
  }

  /** Records that the request is being written to a link, and where in the link's data. */
  markWritten(sent: SentRequests, frame: number, index: number): void {
    if (!isPending(this.entry)) return;
    assertInvariant(this.sent === undefined, "a request is written to a link at most once");
    this.sent = sent;
    this.frame = frame;
    this.index = index;
    // If the peer dials back to reply, the reply comes from an IP address, even if the request was
    // sent to a host name.
    this.entry.alias = sent.replyAddress;
    sent.list.push(this);
  }

  /**
   * Whether a reply can belong to this request, given the random id (`incarnation`) of the service
   * that sent the reply. The address alone is not enough, because two services may claim the same
   * address.
   */
  wentTo(incarnation: string | undefined): boolean {
    const asked = this.sent?.incarnation;
    return asked === undefined || asked === incarnation;
  }

  /** Neither `onReply` nor `onFailure` may throw. */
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

/**
 * Counts a timeout against a peer. Returns text to append to the error's message (`hint`), and the
 * underlying error if one is known.
 */
export type TimeoutObserver = (peer: Endpoint) => { hint: string; cause?: Error };

/**
 * The requests of a service that await replies. It settles each exactly once: by a reply, a
 * failure, its deadline or an abort.
 */
export class PendingRequests {
  readonly callbacks: RequestCallbacks<PendingRequest> = new RequestCallbacks();
  onTimeout: TimeoutObserver = () => ({ hint: "" });
  readonly #timers: Timers;
  readonly #clock: Clock;
  readonly #stats: VerbStats;
  readonly #progress: Progress;
  /**
   * How far behind the true time a request's start time may be, since it is read from a cheap
   * clock. The timeout timer fires this much later, so that no request times out early.
   */
  readonly #lagMs: number;
  /**
   * Forwarded requests, keyed by their carrier's id and their own peer. Cassandra 5.0 replies to a
   * forwarded copy with the carrier's id instead of the copy's.
   */
  readonly #byCarrier = new Map<string, PendingRequest>();
  /** For each verb id, the latest deadline of any request that was made with a `parent`. */
  readonly #nestedUntil = new Map<number, number>();
  /** The one timer for all requests. It is set for the earliest deadline. */
  #timer: Timer | undefined;
  #timerDeadline = Infinity;
  #lastId: number;
  /** The number of pending probes, which are the library's own liveness checks. */
  #probes = 0;

  /**
   * `random` is a number from 0 to 1 that picks the first id. Ids start at a random value, so that
   * a late reply to an earlier process at this address is unlikely to match a request.
   */
  constructor(timers: Timers, clock: Clock, random: number, stats: VerbStats, progress: Progress) {
    this.#progress = progress;
    this.#stats = stats;
    this.#timers = timers;
    this.#clock = clock;
    this.#lagMs = timers.lagMs;
    this.#lastId = Math.floor(random * MAX_ID) | 0;
  }

  /** The number of the application's requests that await a reply. Probes are not counted. */
  get size(): number {
    return this.callbacks.size - this.#probes;
  }

  nextId(): number {
    return this.#lastId = this.#lastId >= MAX_ID ? 1 : this.#lastId + 1;
  }

  add(request: PendingRequest, id: MessageId, peer: Endpoint, deadline: number): void {
    assertInvariant(request.entry === undefined, "a request is registered only once");
    request.entry = this.callbacks.add(id, peer, deadline, request);
    if (request.kind === "probe") this.#probes++;
    else (request.stats = this.#stats.of(request.verb.name)).active++;
    if (deadline < this.#timerDeadline) this.#setTimer(deadline);
  }

  /** Records that a request, which must already have been added, was made with a `parent`. */
  markNested(request: PendingRequest): void {
    const { verb: { id }, entry: { deadline } } = request;
    request.nested = true;
    if (deadline > (this.#nestedUntil.get(id) ?? -Infinity)) this.#nestedUntil.set(id, deadline);
  }

  /**
   * Whether a request of this verb that was made with a `parent` may still be pending. It goes by
   * deadlines, so it can be true after the request has settled.
   */
  hasNested(verbId: number, now: number): boolean {
    return now < (this.#nestedUntil.get(verbId) ?? -Infinity);
  }

  /**
   * Adds the request for a forwarded copy: `carrier` goes to another node, which forwards it to
   * `peer`, and `peer` replies to this node.
   */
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

  /** Returns the request that a reply with this id from this peer answers, if it is pending. */
  find(id: MessageId, from: Endpoint): PendingRequest | undefined {
    return this.callbacks.get(id, from)?.callback ??
      (this.#byCarrier.size > 0 ? this.#byCarrier.get(`${id} ${from}`) : undefined);
  }

  /**
   * Rejects a request with `reason`. If its message is still queued it is withdrawn, and if it has
   * been sent the peer is asked to cancel it.
   */
  abort(request: PendingRequest, reason: unknown): void {
    this.reject(request, reason, "ABORTED");
    request.queued?.abort();
    request.sent?.cancel(request);
  }

  resolve(request: PendingRequest, reply: unknown, now: number): void {
    if (!this.callbacks.delete(request.entry)) return;
    this.#onSettled(request, "OK", now);
    request.onReply(reply as never);
  }

  reject(request: PendingRequest, error: unknown, outcome: VerbOutcome): void {
    if (!this.callbacks.delete(request.entry)) return;
    this.#onSettled(request, outcome, this.#clock.now());
    request.onFailure(error as never);
  }

  /**
   * Rejects a request with a failure that this node has detected. It ignores `TIMEOUT`, because the
   * request's own timer reports that at the deadline.
   */
  fail(request: PendingRequest, reason: RequestFailureReason, why: string, cause?: unknown): void {
    if (reason === RequestFailureReason.TIMEOUT) return;
    this.reject(request, failure(request, reason, why, { cause }), reason);
  }

  failAll(reason: RequestFailureReason, detail: string): void {
    this.callbacks.expire(Infinity, ({ callback: request }) => {
      this.#onSettled(request, reason, this.#clock.now());
      request.onFailure(failure(request, reason, detail) as never);
    });
  }

  /** Counts the outcome of a request that has left the registry, and drops all references to it. */
  #onSettled(request: PendingRequest, outcome: VerbOutcome, now: number): void {
    const { stats } = request;
    if (assertionsEnabled()) this.#assertSettlesOnce(request);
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

  #assertSettlesOnce(request: PendingRequest): void {
    assertInvariant(!settled.has(request), "a request settles exactly once");
    settled.add(request);
    assertInvariant(
      (request.stats?.active ?? this.#probes) > 0,
      "a request that settles has been counted as pending",
    );
  }

  #setTimer(deadline: number): void {
    this.#timers.cancel(this.#timer);
    this.#timerDeadline = deadline;
    this.#timer = this.#timers.at(deadline + this.#lagMs, () => {
      this.callbacks.expire(
        this.#clock.now() - this.#lagMs,
        ({ callback }) => this.#timeOut(callback),
      );
      this.#timerDeadline = Infinity;
      if (this.callbacks.size > 0) this.#setTimer(this.callbacks.nextDeadline);
    });
  }

  #timeOut(request: PendingRequest): void {
    const { peer, deadline } = request.entry;
    const { hint, cause } = request.kind === "probe" ? { hint: "" } : this.onTimeout(peer);
    const detail = `no reply in ${Math.round(deadline - request.sentAt)} ms${hint}`;
    this.#onSettled(request, RequestFailureReason.TIMEOUT, this.#clock.now());
    request.onFailure(failure(request, RequestFailureReason.TIMEOUT, detail, { cause }) as never);
  }
}

/**
 * Creates the error for a failed request, so that its message has the same form wherever the
 * request failed.
 */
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
