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
import type { Subscriber, WaitingPlace } from "./subscriber.ts";

/** The most SUBSCRIBEs that may be unanswered, so that a burst does not time out in the peer's backlog. */
const MAX_UNANSWERED = 256;

/** How long a connection with no feeds is kept, so that a series of short feeds needs one handshake. */
const LINGER_MS = 1000;

/** A connection takes no new subscribers after this many, which is well before its ids run out. */
const MAX_FEED_ID = 2 ** 31;

/**
 * The subscribers' end of a shared connection: it lets new subscribers on, and closes when idle.
 *
 * A subscriber that joins an existing connection first waits for a PROBE to be answered. If the peer
 * has died or is leaving, the subscriber moves to a new dial and is known not to have run, as if it
 * had dialled at once. All who join together share one probe.
 */
export class PooledConnection implements ConnectionOwner, WaitingPlace {
  readonly #parts: Parts;
  readonly #connection: SharedConnection;
  readonly #input: ReadBuffer;
  readonly #onMoved: (subscriber: Subscriber) => void;
  // Subscribers pass through the next four sets in order.
  /** Subscribers that wait for the next probe to be sent. */
  #unprobed = new Set<Subscriber>();
  /** Subscribers that wait for the answer to the probe in flight. */
  #probing = new Set<Subscriber>();
  /** Subscribers that wait until fewer than `MAX_UNANSWERED` are ahead of them. */
  readonly #queued = new Set<Subscriber>();
  /** Subscribers that wait for the peer to accept them. */
  readonly #unanswered = new Set<Subscriber>();
  readonly #probeTask = new Callback(() => this.#probe());
  /** Set while a probe is in flight. */
  #probeTimer: Timer | undefined;
  #lingerTimer: Timer | undefined;
  #retired = false;

  /** Starts the slot's link. `onMoved` is given each subscriber that needs another connection. */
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

  /** Takes a subscriber for which the connection is known to work. */
  add(subscriber: Subscriber): void {
    subscriber.place = this;
    this.#queued.add(subscriber);
    this.#advance();
  }

  /** Takes a subscriber that has come after the dial. */
  addAfterProbe(subscriber: Subscriber): void {
    subscriber.place = this;
    this.#unprobed.add(subscriber);
    this.#advance();
  }

  remove(subscriber: Subscriber): void {
    for (const stage of this.#stages) stage.delete(subscriber);
    this.#advance();
  }

  /** Takes no more subscribers, and closes as soon as it has no feeds. */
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

  /** Moves subscribers on as far as they can go, and sees to it that an idle connection closes. */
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
    // The peer gets as long as a dial would give it. Any bytes from it show that it is there.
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

  /** `cutHere` says that the application has closed the connection, so that nobody may dial again. */
  #onClosed(cutHere: boolean): void {
    const { timers } = this.#parts;
    timers.cancel(this.#probeTimer);
    timers.cancel(this.#lingerTimer);
    if (!cutHere) this.retire();
    const fault = this.#connection.link.fault ??
      { reason: RequestFailureReason.CLOSED, detail: "its connection has ended" };
    for (const stage of this.#stages) for (const subscriber of stage) subscriber.onFault(fault);
  }
}
