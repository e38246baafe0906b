import { FairQueue, Party } from "../base/fair_queue.ts";
import { List } from "../base/list.ts";
import { Overload } from "../base/overload.ts";
import type { StageOptions } from "../node/options.ts";
import type { Uses } from "../node/parts.ts";
import type { Dispatcher } from "./dispatcher.ts";
import type { InboundMessage } from "./inbound_message.ts";
import type { InboundPeer } from "./inbound_peer.ts";
import { isHopeless, isLate, LapsingOverload, MARGIN, spareMs } from "./shedding.ts";
import { TurnTaker } from "./turns.ts";

type Needs = Uses<"clock" | "timers">;

/** Days of work, so that urgent verbs always go first. */
const URGENT_HEAD_START_MS = 1e9;

/** What a handler counts for at least, so that peers take turns before any has been measured. */
const MIN_COST_MS = 0.01;

/** One peer's urgent or other messages that wait for a stage, in order. */
export class PeerQueue extends Party {
  readonly messages: List<InboundMessage> = new List();
  /** Shown by its own messages alone, so that another's excess gets none refused on arrival. */
  readonly overload: Overload = new Overload();
  size = 0;
  /** How long its messages keep a place. */
  meanMs = MIN_COST_MS;
}

/** A named queue of handlers, of which a limited number run at once. Unlimited stages have none. */
export class Stage {
  readonly name: string;
  readonly concurrency: number;
  readonly maxWaitMs: number;
  running = 0;
  queued = 0;
  shedCount = 0;
  /** While it is set, nothing enters. Whoever clears it calls `pump`. */
  paused = false;
  readonly #parts: Needs;
  readonly #dispatcher: Dispatcher;
  readonly #queues = new WeakMap<InboundPeer, readonly [other: PeerQueue, urgent: PeerQueue]>();
  /** The queues that are not empty: as a set, and in the order of their turns. */
  readonly #busy = new Set<PeerQueue>();
  readonly #order = new FairQueue<PeerQueue>();
  readonly #overload = new LapsingOverload();
  readonly #taker = new TurnTaker(false);
  /** How many handlers run while others wait. Workers or the thread may allow fewer than the limit. */
  #parallel = 1;
  #pumping = false;

  constructor(parts: Needs, dispatcher: Dispatcher, name: string, options: StageOptions) {
    this.#parts = parts;
    this.#dispatcher = dispatcher;
    this.name = name;
    this.concurrency = options.concurrency;
    this.maxWaitMs = options.maxWaitMs ?? Infinity;
  }

  /** How long the oldest of its messages has waited. */
  get waitMs(): number {
    const now = this.#parts.clock.now();
    let longest = 0;
    for (const { messages } of this.#busy) longest = Math.max(longest, messages.first!.ageMs(now));
    return longest;
  }

  /** Takes a place if one is free and nobody waits for it. */
  tryEnter(): boolean {
    if (this.#full || this.queued > 0) return false;
    this.running++;
    return true;
  }

  /** Queues a message, or sheds it if it cannot be reached in time. */
  wait(message: InboundMessage, now: number): void {
    const queue = message.queue = this.#queueOf(message);
    this.#overload.onArrival(now - message.ageMs(now));
    if (queue.size === 0) queue.overload.clear();
    for (let first; (first = queue.messages.first) && isHopeless(first, this.#overload, now);) {
      this.#remove(first);
      this.#shedLate(first);
    }
    if (this.#isOutOfReach(message, now)) return this.#dispatcher.shed(message);
    queue.messages.push(message);
    this.queued++;
    if (queue.size++ === 0) {
      this.#busy.add(queue);
      this.#order.add(queue);
    }
    this.#watch(message, now);
    message.whenCancelled(this.#onCancel);
  }

  /** How much longer `maxWaitMs` lets a message wait. */
  patienceMs(message: InboundMessage, now: number): number {
    if (this.maxWaitMs === Infinity || !message.refusable) return Infinity;
    return this.maxWaitMs - message.ageMs(now);
  }

  /** Gives a place back. */
  leave(): void {
    this.running--;
    this.pump();
  }

  /** Learns from the end of a message that had waited here and was given a place. */
  onEnd(message: InboundMessage, now: number): void {
    const tookMs = now - message.startedAt!;
    const queue = message.queue!;
    this.#order.charge(queue, Math.max(tookMs, MIN_COST_MS) - message.chargedMs!);
    queue.meanMs += (tookMs - queue.meanMs) / 16;
    // One that would have been late with no wait at all says nothing about the queue.
    if (isLate(message, now) && tookMs < message.lifeMs && this.queued > 0) {
      this.#show(message, now);
    }
  }

  /** Takes out all the messages that wait. */
  clear(): InboundMessage[] {
    const all: InboundMessage[] = [];
    for (const { messages } of this.#busy) {
      for (let first; (first = messages.first) !== undefined; all.push(first)) this.#remove(first);
    }
    return all;
  }

  /** Runs the waiting messages that have room. */
  readonly pump = (): void => {
    // A loop, since synchronous handlers would otherwise nest as deep as the queue is long.
    if (this.#pumping) return;
    this.#pumping = true;
    while (!this.#full && this.queued > 0) {
      const now = this.#parts.clock.now();
      const { turns } = this.#dispatcher;
      if (turns.isOver(now)) return void turns.wait(this.#taker).then(this.#resume);
      this.#startNext(now);
    }
    this.#pumping = false;
    if (this.#full) return;
    this.#overload.clear();
    this.#order.forgive();
  };

  readonly #resume = (): void => {
    this.#pumping = false;
    this.pump();
  };

  get #full(): boolean {
    return this.running >= this.concurrency || this.paused;
  }

  #queueOf({ origin: { peer }, verb }: InboundMessage): PeerQueue {
    let queues = this.#queues.get(peer);
    if (queues === undefined) {
      this.#queues.set(peer, queues = [new PeerQueue(0), new PeerQueue(URGENT_HEAD_START_MS)]);
    }
    return queues[verb!.priority === "urgent" ? 1 : 0];
  }

  #isOutOfReach(message: InboundMessage, now: number): boolean {
    const { size, meanMs, overload } = message.queue!;
    if (size === 0 || !overload.covers(message.lifeMs) || !message.refusable) return false;
    const ahead = Math.min(size * this.#order.size, this.queued);
    const spare = spareMs(message, now) - MARGIN * message.lifeMs;
    return ahead * meanMs / this.#parallel > Math.min(spare, this.patienceMs(message, now));
  }

  #startNext(now: number): void {
    const queue = this.#order.take()!;
    const message = queue.messages.first!;
    // The last one runs whatever its chances, since nothing else wants the place.
    const hopeless = this.queued > 1 && isHopeless(message, this.#overload, now);
    if (!hopeless) {
      message.chargedMs = Math.max(message.registration!.cost.meanMs, MIN_COST_MS);
      this.#order.charge(queue, message.chargedMs);
    }
    this.#order.add(queue);
    this.#remove(message);
    this.#overload.onWaited(message, now);
    if (hopeless) return this.#shedLate(message);
    this.#parallel += (++this.running - this.#parallel) / 8;
    message.startedAt = now;
    this.#dispatcher.run(message, now);
  }

  #remove(message: InboundMessage): void {
    const queue = message.queue!;
    this.#parts.timers.cancel(message.timer);
    queue.messages.remove(message);
    this.queued--;
    if (--queue.size > 0) return;
    this.#busy.delete(queue);
    this.#order.remove(queue);
  }

  /** Looks at a message that waits when it has to be given up, or may be. */
  #watch(message: InboundMessage, now: number): void {
    const spare = this.#overload.covers(message.lifeMs) ? spareMs(message, now) : 0;
    const waitMs = Math.min(this.patienceMs(message, now), spare > 0 ? spare + 1 : Infinity);
    const until = Math.min(message.deadline, now + waitMs);
    message.timer = this.#parts.timers.at(until, () => this.#check(message));
  }

  #check(message: InboundMessage): void {
    const now = this.#parts.clock.now();
    const expired = now >= message.deadline;
    const hopeless = this.queued > 1 && isHopeless(message, this.#overload, now);
    if (!expired && !hopeless && this.patienceMs(message, now) > 1e-6) {
      return this.#watch(message, now);
    }
    this.#remove(message);
    if (!expired) return this.#shedLate(message);
    this.#show(message, now);
    this.#dispatcher.drop(message, "TIMEOUT");
  }

  readonly #onCancel = (message: InboundMessage): void => {
    this.#remove(message);
    this.#dispatcher.drop(message, "ABORTED");
  };

  #shedLate(message: InboundMessage): void {
    this.#overload.onWaited(message, this.#parts.clock.now());
    message.queue!.overload.show(message.lifeMs);
    this.#dispatcher.shed(message);
  }

  #show(message: InboundMessage, now: number): void {
    this.#overload.onLate(message, now);
    message.queue!.overload.show(message.lifeMs);
  }
}
