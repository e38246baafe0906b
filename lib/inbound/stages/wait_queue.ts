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

/** What a queue shares fairly among peers: time on the thread, or time in concurrency slots. */
export type Resource = "thread" | "slot";

/**
 * How many milliseconds of a resource urgent messages may use before any other message is served.
 * For slots, the head start is so long that urgent messages always go first. For the thread it is
 * short, so that a flood of urgent messages starves no other connection.
 */
const URGENT_HEAD_START_MS: Record<Resource, number> = { thread: 100, slot: 1e9 };

/**
 * The least time that starting a handler is charged, that is, counted against the fair share of
 * the message's peer. The minimum makes peers alternate even before any cost is measured.
 */
export const MIN_CHARGE_MS = 0.01;

/**
 * A request's allowed wait is the age beyond which the queue sheds (refuses) it (see `#maxAgeMs`).
 * Under lasting overload, which means that requests have kept expiring or being shed for half a
 * timeout, a request is refused on arrival if it is expected to need more than this share of its
 * allowed wait. The margin covers errors in the estimate, so that few requests are shed after they
 * have waited.
 */
const ADMISSION_SHARE = 0.75;

/**
 * A request that costs less than this share of its queue's average is exempt from the shorter
 * allowed wait of lasting overload.
 */
const NEGLIGIBLE_SHARE = 0.1;

/** Ends the messages that leave a queue without running. `Dispatcher` implements it. */
export interface MessageDropper {
  drop(message: InboundMessage, reason: DropReason): void;
  shed(message: InboundMessage): void;
}

/** How a stage configures one of its queues. */
export interface QueueSetup {
  readonly resource: Resource;
  readonly maxWaitMs: number;
  /**
   * Returns whether the queue's verb has just collapsed: so many of its handlers ran at once that
   * they slowed each other down, and all of them missed their deadlines (see `CollapseDetector`).
   * The queue then sheds at once as it does under lasting overload. This always returns false for a
   * stage's shared queue, which belongs to no single verb.
   */
  readonly hasCollapsed: () => boolean;
  /** Called after a timer or a cancel has removed a message from the queue. */
  readonly onRemoved: () => void;
}

/**
 * A fair queue of messages that wait for their handlers to start. A stage has one such queue that
 * all of its verbs share, and one for each verb that has reached its own concurrency limit.
 *
 * The messages are divided into flows. A flow is a first-in, first-out list of messages from one
 * peer, and each peer has up to three (see `#flowOf`). A flow is charged for the time that its
 * handlers use. The flow that has used least goes next, except that urgent flows get a head start.
 *
 * The queue also removes the messages that expire, are cancelled, or are overdue. A message is
 * overdue when its age (the part of its timeout that it has used) exceeds its allowed wait.
 */
export class WaitQueue implements MessageQueue {
  size = 0;
  /**
   * How much time the handlers that were started from this queue have used. When several of a
   * stage's queues have a message that could start, the stage prefers the queue with the lowest
   * value.
   */
  usedMs = 0;
  readonly #parts: Needs;
  readonly #dispatcher: MessageDropper;
  readonly #resource: Resource;
  readonly #maxWaitMs: number;
  readonly #onRemoved: () => void;
  readonly #flows = new WeakMap<InboundPeer, MessageFlow[]>();
  /** The flows that are not empty. `#order` holds the same flows, in the order of service. */
  readonly #waiting = new Set<MessageFlow>();
  readonly #order = new FairQueue<MessageFlow>();
  readonly #shedder: Shedder;
  readonly #interval = new StartInterval();
  /** An exponential moving average of how much of the resource one message uses. */
  #meanCostMs = 0;

  constructor(parts: Needs, dispatcher: MessageDropper, setup: QueueSetup) {
    this.#parts = parts;
    this.#dispatcher = dispatcher;
    this.#resource = setup.resource;
    this.#maxWaitMs = setup.maxWaitMs;
    this.#onRemoved = setup.onRemoved;
    this.#shedder = new Shedder(setup.hasCollapsed);
  }

  /** The age of the oldest waiting message, or 0 if none waits. */
  longestWaitMs(now: number): number {
    let longest = 0;
    for (const { messages } of this.#waiting) {
      longest = Math.max(longest, messages.first!.ageMs(now));
    }
    return longest;
  }

  /** Whether an earlier message of the same flow is waiting, which `message` must not overtake. */
  hasAheadOf(message: InboundMessage): boolean {
    return this.size > 0 && this.#flowOf(message).size > 0;
  }

  /**
   * Decides whether a message may start without being queued. Call it only while the queue is
   * empty. It returns false if the message is overdue and more data waits behind it on its link.
   * The caller then queues the message, and `take` sheds it.
   *
   * A message can be overdue as soon as it is read, because it waits in its socket while the thread
   * is busy or reading is paused. Data behind it means that newer messages are waiting in the
   * socket too, and would gain from the time that shedding saves. With nothing behind it, the
   * message delays no other, so it may run.
   */
  tryPass(message: InboundMessage, now: number): boolean {
    // Usually there is no wait, no overload and no tiny `maxWaitMs`, and so nothing to record.
    const old = message.ageMs(now) >= MIN_WAIT_MS;
    if (!old && !this.#shedder.isDetected(now) && this.#maxWaitMs >= MIN_WAIT_MS) return true;
    const flow = this.#flowOf(message);
    const { hasMore } = message.origin;
    this.#shedder.onIdle(message, now);
    if (hasMore && message.ageMs(now) > this.#maxAgeMs(message, flow, now)) return false;
    // The message counts as having passed through this queue. Setting `queue` makes the end of its
    // handler reach `onEnd`, which notices if the wait in the socket made the reply miss its
    // deadline.
    this.#shedder.onStart(message, flow, hasMore, now);
    message.queue = this;
    return true;
  }

  /**
   * Queues a message, or sheds it if it is expected to wait too long. Overdue messages at the front
   * of the same flow are shed first.
   */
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
    // `followed` records that more data waited behind the message on its link when it was read. A
    // message that comes from another queue keeps its value, because the link has been read further
    // since, and `hasMore` now describes a later message.
    const followed = message.ticket?.followed ?? message.origin.hasMore;
    message.ticket = { flow, queuedAt: now, followed, chargedMs: 0 };
    flow.messages.push(message);
    flow.bytes += message.permitBytes;
    this.size++;
    message.registration!.stats.queued++;
    if (flow.size++ === 0) {
      this.#waiting.add(flow);
      this.#order.add(flow);
    }
    this.#setTimer(message, now);
    message.whenCancelled(this.#onCancel);
  }

  /** Returns the next message to serve, without removing it. The queue must not be empty. */
  peek(): InboundMessage {
    const flow = this.#order.take()!;
    this.#order.add(flow);
    return flow.messages.first!;
  }

  /**
   * Removes the message that `peek` returned, and returns true if the caller should start it. If
   * the message has expired or is shed, this ends the message and returns false.
   */
  take(message: InboundMessage, now: number): boolean {
    const { flow, queuedAt, followed } = message.ticket!;
    // An overdue message is shed only to make way for other messages. They may wait in this queue
    // or, if the message is `followed`, in its socket. If no other message waits, it runs.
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

  /** Removes a message so that the stage can move it to another queue. It keeps its permits. */
  removeForMove(message: InboundMessage): void {
    this.#remove(message);
  }

  /**
   * Charges a message's flow for the concurrency slot that the message is about to take. The run
   * time is not known yet, so the verb's mean is charged, and `onEnd` corrects the difference.
   */
  chargeSlot(message: InboundMessage): void {
    if (this.#resource !== "slot") return;
    const ticket = message.ticket!;
    ticket.chargedMs = Math.max(message.registration!.runTime.meanMs, MIN_CHARGE_MS);
    this.#order.charge(ticket.flow, ticket.chargedMs);
  }

  /**
   * Records the thread time that a started message has used or is expected to use. If the queue
   * shares the thread, the message's flow is charged for it.
   */
  chargeThread(message: InboundMessage, threadMs: number): void {
    const { runTime } = message.registration!;
    const chargedMs = Math.max(threadMs, MIN_CHARGE_MS);
    runTime.threadMs += (chargedMs - runTime.threadMs) / 8;
    this.#meanCostMs += (this.#costOf(message) - this.#meanCostMs) / 32;
    if (this.#resource !== "thread") return;
    this.#order.charge(message.ticket!.flow, chargedMs);
    message.ticket = undefined;
  }

  /** Records the end of a handler whose message has passed through this queue. */
  onEnd(message: InboundMessage, now: number): void {
    this.#shedder.onEnd(message, now);
    if (message.cancelled) this.#flowOf(message).abortRate.onAbortedRunning(message.verbId);
    const { ticket } = message;
    if (this.#resource !== "slot" || ticket === undefined) return;
    const runMs = Math.max(now - message.startedAt, MIN_CHARGE_MS);
    this.#order.charge(ticket.flow, runMs - ticket.chargedMs);
  }

  /** Records a message that expired before it reached the queue. */
  onExpiredBeforeQueue(message: InboundMessage, now: number): void {
    this.#shedder.onExpired(message, this.#flowOf(message), now);
  }

  /** Forgets which peers have had more than their share. Call it when nothing has to wait. */
  resetShares(): void {
    this.#order.resetDeficits();
  }

  /** Removes and returns all the waiting messages. */
  clear(): InboundMessage[] {
    const all: InboundMessage[] = [];
    for (const { messages } of this.#waiting) {
      for (let first; (first = messages.first) !== undefined; all.push(first)) this.#remove(first);
    }
    return all;
  }

  /**
   * Finds or creates a message's flow. In a queue for the thread, a peer has one flow for each of
   * its connections: urgent, small and large. In a queue for concurrency slots, a peer has one flow
   * for urgent verbs and one for all other verbs.
   */
  #flowOf(message: InboundMessage): MessageFlow {
    const { peer, type } = message.origin;
    const onThread = this.#resource === "thread";
    const urgent = onThread ? message.origin.urgent : message.verb!.priority === "urgent";
    let flows = this.#flows.get(peer);
    if (flows === undefined) this.#flows.set(peer, flows = []);
    const index = urgent ? 0 : onThread ? type - 1 : 1;
    return flows[index] ??= new Flow(urgent ? URGENT_HEAD_START_MS[this.#resource] : 0);
  }

  /**
   * Returns a request's allowed wait: the age beyond which it is overdue. That is the least of
   * three limits, each of which is `Infinity` if it does not apply. They are the age at which the
   * request could no longer be answered in time (under any detected overload), the shorter limit of
   * lasting overload, and `maxWaitMs`.
   */
  #maxAgeMs(message: InboundMessage, flow: MessageFlow, now: number): number {
    return Math.min(
      this.#shedder.usefulAgeMs(message, now),
      this.#lastingMaxAgeMs(message, flow, this.#waiting.size * this.#interval.meanMs, now),
      this.#maxWaitOf(message),
    );
  }

  /**
   * Returns a request's allowed wait under lasting overload (level 3 of `Shedder`), or `Infinity`
   * if there is no such overload. It is also `Infinity` for a request that is much cheaper than the
   * queue's average, because shedding that request would save almost nothing. `roundMs` is how long
   * the queue takes to start one message of each waiting flow.
   */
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

  /**
   * Returns the stage's `maxWaitMs` if the message is refusable, which means that it may be shed
   * and its caller understands an `OVERLOADED` reply. Otherwise returns `Infinity`.
   */
  #maxWaitOf(message: InboundMessage): number {
    return this.#maxWaitMs < Infinity && message.refusable ? this.#maxWaitMs : Infinity;
  }

  #isOverdue(message: InboundMessage, now: number): boolean {
    return message.ageMs(now) > this.#maxAgeMs(message, message.ticket!.flow, now);
  }

  /**
   * Admission control: whether to refuse a request on arrival, given the length and the service
   * rate of its flow. A request is refused in this way only if `flow.losses` has detected overload,
   * that is, if other requests of the same flow have recently expired or been shed.
   */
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
    flow.bytes -= message.permitBytes;
    flow.size--;
    assertInvariant(flow.size >= 0 && flow.bytes >= 0, "a message leaves its queue only once");
    if (!flow.exceedsReadAhead) flow.resumeReaders();
    if (flow.size > 0) return;
    this.#waiting.delete(flow);
    this.#order.remove(flow);
  }

  /** Sets a timer for when a waiting message expires or becomes overdue, whichever is first. */
  #setTimer(message: InboundMessage, now: number): void {
    const ageMs = message.ageMs(now);
    const maxAgeMs = this.#maxAgeMs(message, message.ticket!.flow, now);
    // The message may be overdue already, because overload does not shed a message that is alone in
    // the queue. A timer for its allowed wait would then fire at once, again and again. So the
    // timer is set for `maxWaitMs` or for the deadline instead, whichever comes first.
    const leftMs = (maxAgeMs > ageMs ? maxAgeMs : this.#maxWaitOf(message)) - ageMs;
    const at = Math.min(message.deadline, now + leftMs + 0.001);
    message.timer = this.#parts.timers.at(at, this.#onTimer.bind(this, message));
  }

  #onTimer(message: InboundMessage): void {
    const now = this.#parts.clock.now();
    const expired = now >= message.deadline;
    // `maxWaitMs` sheds even a message that is alone in the queue, whereas overload does not.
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
