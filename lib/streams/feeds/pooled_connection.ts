import { RequestFailureReason } from "../../base/errors.ts";
import type { Timer } from "../../base/timers.ts";
import type { Handshake } from "../../connect/admission.ts";
import type { Parts } from "../../node/parts.ts";
import type { ReadBuffer } from "../../wire/read_buffer.ts";
import { StreamControlKind } from "../control.ts";
import type { Slot } from "../slots.ts";
import { Callback } from "./outbox.ts";
import type { FeedScheduler } from "./scheduler.ts";
import { type ConnectionOwner, SharedConnection } from "./shared_connection.ts";
import type { Subscriber, WaitList } from "./subscriber.ts";

/**
 * The most SUBSCRIBEs that may await an answer. Further ones wait at this end, where no timeout
 * runs yet, so that a burst of subscriptions does not time out in the peer's backlog.
 */
const MAX_UNANSWERED = 256;

/**
 * How long a connection with no feeds stays open, so that a series of short feeds needs only one
 * handshake.
 */
const LINGER_MS = 1000;

/**
 * A connection takes no new subscribers once its newest feed id reaches this value, well before the
 * 32 bits of an id overflow.
 */
const MAX_FEED_ID = 2 ** 31;

/**
 * Manages the dialling end of a connection that many feeds share. It admits new subscribers, and
 * closes the connection when it is idle, that is, has no feeds and no waiting subscribers.
 *
 * A subscriber that joins an existing connection first waits for the peer to answer a PROBE, a
 * control message that asks whether the connection still works. If the peer has died or is shutting
 * down, the subscriber moves to a new dial. Its SUBSCRIBE has not been sent, so a failure still has
 * `mayHaveRun: false`, just as with a fresh connection. Subscribers that join at the same time
 * share one probe.
 */
export class PooledConnection implements ConnectionOwner, WaitList {
  readonly #parts: Parts;
  readonly #connection: SharedConnection;
  readonly #input: ReadBuffer;
  readonly #onMoved: (subscriber: Subscriber) => void;
  // Subscribers pass through the next four sets in order.
  /** Subscribers that wait for the next probe to be sent. */
  #unprobed = new Set<Subscriber>();
  /** Subscribers that wait for the answer to the probe in flight. */
  #probing = new Set<Subscriber>();
  /** Subscribers that wait until fewer than `MAX_UNANSWERED` SUBSCRIBEs are unanswered. */
  readonly #queued = new Set<Subscriber>();
  /** Subscribers whose SUBSCRIBE is being sent or has been sent, and has no answer yet. */
  readonly #unanswered = new Set<Subscriber>();
  readonly #probeTask = new Callback(() => this.#probe());
  /** Set while a probe is in flight. */
  #probeTimer: Timer | undefined;
  #lingerTimer: Timer | undefined;
  /** Whether the connection takes no new subscribers, and closes as soon as it has no feeds. */
  #retired = false;

  /**
   * Starts the slot's link. `onMoved` is called with each subscriber that needs a new connection.
   */
  constructor(
    parts: Parts,
    scheduler: FeedScheduler,
    slot: Slot,
    { input }: Handshake,
    onMoved: (subscriber: Subscriber) => void,
  ) {
    const link = slot.link!;
    this.#parts = parts;
    this.#input = input;
    this.#onMoved = onMoved;
    link.control({ kind: StreamControlKind.SHARE });
    this.#connection = new SharedConnection(parts, scheduler, link, this);
    link.closed.then(() => this.#onClosed(slot.signal.aborted));
  }

  /** Whether new subscribers may join. */
  get usable(): boolean {
    return !this.#retired && this.#connection.link.isOpen && this.#connection.lastId < MAX_FEED_ID;
  }

  /** Adds a subscriber without a probe, because the connection has only just been dialled. */
  add(subscriber: Subscriber): void {
    subscriber.waitList = this;
    this.#queued.add(subscriber);
    this.#advance();
  }

  /** Adds a subscriber to an existing connection. Its SUBSCRIBE waits for a probe to succeed. */
  addAfterProbe(subscriber: Subscriber): void {
    subscriber.waitList = this;
    this.#unprobed.add(subscriber);
    this.#advance();
  }

  remove(subscriber: Subscriber): void {
    for (const stage of this.#stages) stage.delete(subscriber);
    this.#advance();
  }

  /**
   * Takes no more subscribers, and closes the connection as soon as it has no feeds. Subscribers
   * that still wait for a probe move to another connection.
   */
  retire(): void {
    this.#retired = true;
    for (const subscriber of this.#takeUnprobed()) this.#onMoved(subscriber);
    this.#advance();
  }

  onGoAway(): void {
    this.retire();
  }

  onFeedEnded(): void {
    this.#advance();
  }

  get #stages(): Set<Subscriber>[] {
    return [this.#unprobed, this.#probing, this.#queued, this.#unanswered];
  }

  /**
   * Starts a probe and sends SUBSCRIBEs for the subscribers that are ready. If the connection is
   * idle, it closes the connection or starts the timer that will.
   */
  #advance(): void {
    const connection = this.#connection;
    if (!connection.link.isOpen) return;
    if (this.#unprobed.size > 0 && this.#probeTimer === undefined && !this.#probeTask.queue) {
      connection.outbox.soon(this.#probeTask);
    }
    for (const subscriber of this.#unanswered.size < MAX_UNANSWERED ? this.#queued : []) {
      this.#queued.delete(subscriber);
      this.#unanswered.add(subscriber);
      subscriber.sendOn(connection);
      if (this.#unanswered.size === MAX_UNANSWERED) break;
    }
    const { timers } = this.#parts;
    if (connection.size > 0 || this.#stages.some(({ size }) => size > 0)) {
      timers.cancel(this.#lingerTimer);
      this.#lingerTimer = undefined;
    } else if (this.#retired || this.#parts.local.stopping) this.#end();
    else this.#lingerTimer ??= timers.after(LINGER_MS, () => this.#end());
  }

  #probe(): void {
    if (this.#unprobed.size === 0 || !this.#connection.link.isOpen) return;
    [this.#probing, this.#unprobed] = [this.#unprobed, this.#probing];
    // The probe has the same timeout as a dial. Its answer may be queued behind other data, so any
    // bytes that arrive in that time also prove that the peer is alive.
    const { timers, settings: { timeouts } } = this.#parts;
    const { reads } = this.#input;
    const timer = this.#probeTimer = timers.after(timeouts.connectMs, () => {
      if (this.#input.reads === reads) this.retire();
      else this.#onAlive();
    });
    this.#connection.probe(() => this.#probeTimer === timer && this.#onAlive());
  }

  #onAlive(): void {
    this.#parts.timers.cancel(this.#probeTimer);
    this.#probeTimer = undefined;
    for (const subscriber of this.#probing) this.#queued.add(subscriber);
    this.#probing.clear();
    this.#advance();
  }

  /** Removes and returns the subscribers whose probe has not been sent or not been answered. */
  #takeUnprobed(): Subscriber[] {
    const subscribers = [...this.#probing, ...this.#unprobed];
    this.#probing.clear();
    this.#unprobed.clear();
    return subscribers;
  }

  #end(): void {
    this.#connection.outbox.flush();
    this.#connection.link.end({ kind: StreamControlKind.BYE });
  }

  /**
   * Fails or moves the waiting subscribers. `closedLocally` says that this node has closed the
   * connection on purpose, in which case they all fail instead of dialling again.
   */
  #onClosed(closedLocally: boolean): void {
    const { timers } = this.#parts;
    timers.cancel(this.#probeTimer);
    timers.cancel(this.#lingerTimer);
    if (!closedLocally) this.retire();
    const fault = this.#connection.link.fault ??
      { reason: RequestFailureReason.CLOSED, detail: "its connection has ended" };
    for (const stage of this.#stages) for (const subscriber of stage) subscriber.onFault(fault);
  }
}
