import { assertInvariant } from "../../base/assert.ts";
import { RequestFailureReason } from "../../base/errors.ts";
import { FairQueue } from "../../base/fair_queue.ts";
import type { DropReason } from "../../node/counters.ts";
import type { Uses } from "../../node/parts.ts";
import { Flow, StartInterval } from "./flow.ts";
import type { InboundMessage, MessageFlow, MessageQueue } from "../inbound_message.ts";
import type { InboundPeer } from "../inbound_peer.ts";
import { MIN_WAIT_MS, Shedder } from "./shedding.ts";

type Needs = Uses<"clock" | "timers">;

/** What the messages of a queue wait for. Peers get even shares of it. */
export type Resource = "thread" | "place";

/**
 * How much of a resource urgent messages may use before any other message gets a turn. On the
 * thread it is short, so that a flood of urgent messages starves no other connection.
 */
const URGENT_HEAD_START_MS: Record<Resource, number> = { thread: 100, place: 1e9 };

/** What a handler is charged at least, so that peers take turns before any has been measured. */
export const MIN_CHARGE_MS = 0.01;

/**
 * A request is refused on arrival if its expected wait is over this share of what it may wait. The
 * rest covers errors in the estimate, so that few requests are shed after they have waited.
 */
const ADMISSION_SHARE = 0.75;

/** Requests that cost less than this share of the average in their queue are not worth shedding. */
const NEGLIGIBLE_SHARE = 0.1;

/** Ends the messages that leave a queue without running. `Dispatcher` implements it. */
export interface MessageDropper {
  drop(message: InboundMessage, reason: DropReason): void;
  shed(message: InboundMessage): void;
}

/** What a stage tells a queue of its own. */
export interface QueueSetup {
  readonly resource: Resource;
  readonly maxWaitMs: number;
  /** Whether the queue is for one verb, which has just collapsed. */
  readonly hasCollapsed: () => boolean;
  /** Called when a timer or a cancel has taken a message out. */
  readonly onRemoved: () => void;
}

/** Messages that wait to start. Peers take turns, and each peer's messages keep their order. */
export class WaitQueue implements MessageQueue {
  size = 0;
  /** How much of its stage's resource its messages have had. The queue with least goes next. */
  usedMs = 0;
  readonly #parts: Needs;
  readonly #dispatcher: MessageDropper;
  readonly #resource: Resource;
  readonly #maxWaitMs: number;
  readonly #onRemoved: () => void;
  readonly #flows = new WeakMap<InboundPeer, MessageFlow[]>();
  /** The flows that are not empty: as a set, and in the order of their turns. */
  readonly #waiting = new Set<MessageFlow>();
  readonly #order = new FairQueue<MessageFlow>();
  readonly #shedder: Shedder;
  readonly #interval = new StartInterval();
  /** A moving average of what its messages cost of the resource. */
  #meanCostMs = 0;

  constructor(parts: Needs, dispatcher: MessageDropper, setup: QueueSetup) {
    this.#parts = parts;
    this.#dispatcher = dispatcher;
    this.#resource = setup.resource;
    this.#maxWaitMs = setup.maxWaitMs;
    this.#onRemoved = setup.onRemoved;
    this.#shedder = new Shedder(setup.hasCollapsed);
  }

  /** How long the oldest message has waited. */
  longestWaitMs(now: number): number {
    let longest = 0;
    for (const { messages } of this.#waiting) {
      longest = Math.max(longest, messages.first!.ageMs(now));
    }
    return longest;
  }

  /** Whether a message that goes before this one, because it is of the same flow, is waiting. */
  hasAheadOf(message: InboundMessage): boolean {
    return this.size > 0 && this.#flowOf(message).size > 0;
  }

  /**
   * Lets a message pass the empty queue, unless it is to be shed. A message may be old when it is
   * read, because it has waited in its socket while the thread was busy or permits were short.
   */
  tryPass(message: InboundMessage, now: number): boolean {
    const old = message.ageMs(now) >= MIN_WAIT_MS;
    if (!old && !this.#shedder.isDetected(now) && this.#maxWaitMs >= MIN_WAIT_MS) return true;
    const flow = this.#flowOf(message);
    const { hasMore } = message.origin;
    this.#shedder.onIdle(message, now);
    if (hasMore && message.ageMs(now) > this.#maxAgeMs(message, flow, now)) return false;
    this.#shedder.onStart(message, flow, hasMore, now);
    message.queue = this;
    return true;
  }

  /** Queues a message, or sheds it if it would wait longer than it may. */
  push(message: InboundMessage, now: number): void {
    assertInvariant(!message.ended, "a message that has ended is not queued");
    const flow = this.#flowOf(message);
    if (this.size === 0) this.#shedder.onIdle(message, now);
    for (let first; (first = flow.messages.first) && this.#isOverdue(first, now);) {
      this.#remove(first);
      this.#shed(first, flow, now);
    }
    if (this.#wouldBeOverdue(message, flow, now)) return this.#shed(message, flow, now);
    message.queue = this;
    const followed = message.ticket?.followed ?? message.origin.hasMore;
    message.ticket = { flow, queuedAt: now, followed, chargedMs: 0 };
    flow.messages.push(message);
    flow.bytes += message.charge;
    this.size++;
    message.registration!.stats.queued++;
    if (flow.size++ === 0) {
      this.#waiting.add(flow);
      this.#order.add(flow);
    }
    this.#setTimer(message, now);
    message.whenCancelled(this.#onCancel);
  }

  /** The message whose turn it is. The queue must not be empty. */
  peek(): InboundMessage {
    const flow = this.#order.take()!;
    this.#order.add(flow);
    return flow.messages.first!;
  }

  /** Takes out the message that `peek` gave. Returns false if it has expired or was shed. */
  take(message: InboundMessage, now: number): boolean {
    const { flow, queuedAt, followed } = message.ticket!;
    // The last message runs whatever its chances, since nothing else wants the resource.
    const othersWait = this.size > 1 || followed;
    const overdue = othersWait && this.#isOverdue(message, now);
    this.#remove(message);
    if (now >= message.deadline) this.#expire(message, now);
    else if (overdue) this.#shed(message, flow, now);
    else {
      flow.interval.observe(queuedAt, message.timeoutMs, now);
      this.#interval.observe(queuedAt, message.timeoutMs, now);
      this.#shedder.onStart(message, flow, othersWait, now);
    }
    return !message.ended;
  }

  /** Takes out a message that is to wait in another queue. */
  release(message: InboundMessage): void {
    this.#remove(message);
  }

  /**
   * Charges the flow of a message that `take` gave, before its handler starts. A place is charged
   * by the verb's mean run time, which `onEnd` corrects.
   */
  chargePlace(message: InboundMessage): void {
    if (this.#resource !== "place") return;
    const ticket = message.ticket!;
    ticket.chargedMs = Math.max(message.registration!.runTime.meanMs, MIN_CHARGE_MS);
    this.#order.charge(ticket.flow, ticket.chargedMs);
  }

  /** Charges the thread time that the start of a message has taken, or will take. */
  chargeThread(message: InboundMessage, threadMs: number): void {
    const { runTime } = message.registration!;
    const chargedMs = Math.max(threadMs, MIN_CHARGE_MS);
    runTime.threadMs += (chargedMs - runTime.threadMs) / 8;
    this.#meanCostMs += (this.#costOf(message) - this.#meanCostMs) / 32;
    if (this.#resource !== "thread") return;
    this.#order.charge(message.ticket!.flow, chargedMs);
    message.ticket = undefined;
  }

  /** Records the end of a handler whose message has waited here. */
  onEnd(message: InboundMessage, now: number): void {
    this.#shedder.onEnd(message, now);
    const { ticket } = message;
    if (this.#resource !== "place" || ticket === undefined) return;
    const runMs = Math.max(now - message.startedAt, MIN_CHARGE_MS);
    this.#order.charge(ticket.flow, runMs - ticket.chargedMs);
  }

  /** Records a message that had expired before it was read. */
  onExpiredUnread(message: InboundMessage, now: number): void {
    this.#shedder.onExpired(message, this.#flowOf(message), now);
  }

  /** Forgets which peers have had more than their share. Call it when there is room for all. */
  resetShares(): void {
    this.#order.resetDeficits();
  }

  /** Takes out all the messages. */
  clear(): InboundMessage[] {
    const all: InboundMessage[] = [];
    for (const { messages } of this.#waiting) {
      for (let first; (first = messages.first) !== undefined; all.push(first)) this.#remove(first);
    }
    return all;
  }

  /** On the thread each connection is a flow. For places, a peer has an urgent flow and another. */
  #flowOf(message: InboundMessage): MessageFlow {
    const { peer, type } = message.origin;
    const onThread = this.#resource === "thread";
    const urgent = onThread ? message.origin.urgent : message.verb!.priority === "urgent";
    let flows = this.#flows.get(peer);
    if (flows === undefined) this.#flows.set(peer, flows = []);
    const index = urgent ? 0 : onThread ? type - 1 : 1;
    return flows[index] ??= new Flow(urgent ? URGENT_HEAD_START_MS[this.#resource] : 0);
  }

  /** The age at which a request is to be shed, for overload or for `maxWaitMs`. */
  #maxAgeMs(message: InboundMessage, flow: MessageFlow, now: number): number {
    return Math.min(
      this.#shedder.usefulAgeMs(message, now),
      this.#lastingMaxAgeMs(message, flow, this.#waiting.size * this.#interval.meanMs, now),
      this.#maxWaitOf(message),
    );
  }

  /** The age at which lasting overload sheds a request. Shedding a cheap one would save nothing. */
  #lastingMaxAgeMs(
    message: InboundMessage,
    flow: MessageFlow,
    roundMs: number,
    now: number,
  ): number {
    if (this.#costOf(message) < NEGLIGIBLE_SHARE * this.#meanCostMs) return Infinity;
    return this.#shedder.lastingMaxAgeMs(message, flow, roundMs, now);
  }

  #costOf({ registration }: InboundMessage): number {
    return this.#resource === "thread"
      ? registration!.runTime.threadMs
      : registration!.runTime.meanMs;
  }

  #maxWaitOf(message: InboundMessage): number {
    return this.#maxWaitMs < Infinity && message.refusable ? this.#maxWaitMs : Infinity;
  }

  #isOverdue(message: InboundMessage, now: number): boolean {
    return message.ageMs(now) > this.#maxAgeMs(message, message.ticket!.flow, now);
  }

  /** Whether to refuse a request on arrival. Only a flow that is losing requests is refused so. */
  #wouldBeOverdue(message: InboundMessage, flow: MessageFlow, now: number): boolean {
    if (flow.size === 0 || !flow.losses.isDetected(now) || !message.refusable) return false;
    const maxAgeMs = Math.min(
      ADMISSION_SHARE * this.#lastingMaxAgeMs(message, flow, 0, now),
      this.#maxWaitOf(message),
    );
    return message.ageMs(now) + flow.size * flow.interval.meanMs > maxAgeMs;
  }

  #remove(message: InboundMessage): void {
    const flow = message.ticket!.flow;
    this.#parts.timers.cancel(message.timer);
    message.timer = undefined;
    flow.messages.remove(message);
    this.size--;
    message.registration!.stats.queued--;
    flow.bytes -= message.charge;
    flow.size--;
    assertInvariant(flow.size >= 0 && flow.bytes >= 0, "a message leaves its queue only once");
    if (!flow.long) flow.resumeReaders();
    if (flow.size > 0) return;
    this.#waiting.delete(flow);
    this.#order.remove(flow);
  }

  /** Has a waiting message looked at again when it expires, or sooner if it is due to be shed. */
  #setTimer(message: InboundMessage, now: number): void {
    const ageMs = message.ageMs(now);
    const maxAgeMs = this.#maxAgeMs(message, message.ticket!.flow, now);
    const leftMs = (maxAgeMs > ageMs ? maxAgeMs : this.#maxWaitOf(message)) - ageMs;
    const at = Math.min(message.deadline, now + leftMs + 0.001);
    message.timer = this.#parts.timers.at(at, this.#onTimer.bind(this, message));
  }

  #onTimer(message: InboundMessage): void {
    const now = this.#parts.clock.now();
    const expired = now >= message.deadline;
    const overdue = message.ageMs(now) >= this.#maxWaitOf(message) ||
      this.size > 1 && this.#isOverdue(message, now);
    if (!expired && !overdue) return this.#setTimer(message, now);
    this.#remove(message);
    if (expired) this.#expire(message, now);
    else this.#shed(message, message.ticket!.flow, now);
    this.#onRemoved();
  }

  readonly #onCancel = (message: InboundMessage): void => {
    this.#remove(message);
    this.#shedder.onAbort(message, message.ticket!.flow, this.#parts.clock.now());
    this.#dispatcher.drop(message, "ABORTED");
    this.#onRemoved();
  };

  #expire(message: InboundMessage, now: number): void {
    this.#shedder.onExpired(message, message.ticket!.flow, now);
    this.#dispatcher.drop(message, RequestFailureReason.TIMEOUT);
  }

  #shed(message: InboundMessage, flow: MessageFlow, now: number): void {
    this.#shedder.onShed(message, flow, now);
    this.#dispatcher.shed(message);
  }
}
