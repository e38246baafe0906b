import { assertInvariant } from "../../base/assert.ts";
import type { Timer } from "../../base/timers.ts";
import type { StageOptions } from "../../node/options.ts";
import type { Uses } from "../../node/parts.ts";
import type { DeferredWork } from "../thread/deferred_work.ts";
import type { HeapShare } from "../limits/heap_share.ts";
import type { InboundMessage, MessageFlow, MessageStage } from "../inbound_message.ts";
import { type ThreadScheduler, ThreadUser } from "../thread/thread_scheduler.ts";
import { VerbLimit } from "../limits/verb_limit.ts";
import { type MessageDropper, MIN_CHARGE_MS, type Resource, WaitQueue } from "./wait_queue.ts";

type Needs = Uses<"clock" | "timers" | "scope" | "requests">;

/** What all the stages of a node share, and what runs their messages. `Dispatcher` implements it. */
export interface StageHost extends MessageDropper {
  readonly turns: ThreadScheduler;
  readonly deferred: DeferredWork;
  readonly heap: HeapShare;
  /** The stages in which messages wait for a verb's limit. Each stage adds and removes itself. */
  readonly limitedStages: Set<Stage>;
  /** Starts a message's handler. Returns the thread time that the handler will need later. */
  run(message: InboundMessage, now: number): number;
}

/**
 * The one place where a received message waits for its handler. Every handler has a stage. Verbs
 * that name none share the default stage, which has no limit on its places.
 *
 * A message waits in the stage's shared queue for a place and for the thread. If its verb is at a
 * limit when its turn comes, it steps aside into that verb's queue, so it holds no other verb up.
 */
export class Stage implements MessageStage {
  readonly name: string;
  readonly concurrency: number;
  readonly maxWaitMs: number;
  running = 0;
  shedCount = 0;
  /** While this is set, nothing starts. Whoever clears it calls `pump`. */
  paused = false;
  /** Called whenever `running` or `queued` may have fallen, for an owner that drains the stage. */
  onProgress: (() => void) | undefined = undefined;
  readonly #parts: Needs;
  readonly #host: StageHost;
  readonly #shared: WaitQueue;
  /** The verbs that have messages waiting for their limit. */
  readonly #limited = new Set<VerbLimit>();
  /** The limits of all its verbs, by id. They outlive a handler, whose messages may still wait. */
  readonly #limits = new Map<number, VerbLimit>();
  /** The flows whose connections have paused, because enough of their messages wait for the thread. */
  readonly #pausedFlows = new Set<MessageFlow>();
  readonly #taker = new ThreadUser(false);
  /** What `pump` is doing. While it is not idle, a call of it has nothing to add. */
  #state: "idle" | "starting" | "awaitingThread" = "idle";
  /** The `usedMs` of the queue that was served last. A queue that was empty resumes from here. */
  #servedMs = 0;
  #liftTimer: Timer | undefined;

  constructor(parts: Needs, host: StageHost, name: string, options: StageOptions) {
    this.#parts = parts;
    this.#host = host;
    this.name = name;
    this.concurrency = options.concurrency;
    this.maxWaitMs = options.maxWaitMs ?? Infinity;
    this.#shared = this.#createQueue(this.concurrency === Infinity ? "thread" : "place");
  }

  /** How many messages wait. */
  get queued(): number {
    return this.#queues.reduce((sum, { size }) => sum + size, 0);
  }

  /** How long the oldest message has waited. */
  get waitMs(): number {
    const now = this.#parts.clock.now();
    return Math.max(...this.#queues.map((queue) => queue.longestWaitMs(now)));
  }

  /** The limit of one of its verbs. */
  limitOf(verbId: number): VerbLimit {
    if (!this.#limits.has(verbId)) {
      this.#limits.set(verbId, new VerbLimit(this.#parts, this.#host.heap));
    }
    return this.#limits.get(verbId)!;
  }

  /**
   * If too much waits for the thread in the flow that `message` has joined, this returns a promise
   * for the time when its connection should read on. Messages that wait for a place or for their
   * verb's limit pause nothing, because other verbs could run.
   */
  pauseFor({ queue, ticket }: InboundMessage): Promise<void> | undefined {
    const flow = ticket?.flow;
    if (queue !== this.#shared || !flow?.long || this.#state !== "awaitingThread") return undefined;
    this.#pausedFlows.add(flow);
    return flow.pauseReader().finally(() => this.#pausedFlows.delete(flow));
  }

  /** Takes a place for a message that need not wait. If it returns false, call `wait`. */
  tryEnter(message: InboundMessage, now: number): boolean {
    const { turns, deferred } = this.#host;
    const { limit } = message.registration!;
    if (this.#shared.size > 0 || !this.#hasPlace || !deferred.hasRoom) return false;
    if (!turns.allowsStart(now) || !limit.admits(message, now)) return false;
    if (!this.#shared.tryPass(message, now)) return false;
    this.#enter(message, now);
    return true;
  }

  /** Queues a message, which may shed it. */
  wait(message: InboundMessage, now: number): void {
    const shared = this.#shared;
    if (shared.hasAheadOf(message) || message.registration!.limit.admits(message, now)) {
      this.#push(shared, message, now);
    } else this.#stepAside(message, now);
    this.pump();
  }

  /** Gives back the place of a message that has ended. */
  leave(message: InboundMessage): void {
    this.running--;
    assertInvariant(this.running >= 0, "a stage's count of running handlers is never negative");
    assertInvariant(message.ended, "a message ends before it gives back its concurrency slot");
    message.registration!.limit.leave(message);
    if (this.#shared.size > 0) this.pump();
    // The heap is shared, so the end of a handler can make room for a verb of any stage.
    const { limitedStages } = this.#host;
    if (limitedStages.size > 0) { for (const stage of limitedStages) stage.pump(); }
    this.onProgress?.();
  }

  /** Records a message that had expired before it was read. */
  onExpiredUnread(message: InboundMessage): void {
    this.#shared.onExpiredUnread(message, this.#parts.clock.now());
  }

  /** Takes out all the messages that wait. */
  clear(): InboundMessage[] {
    this.#parts.timers.cancel(this.#liftTimer);
    return this.#queues.flatMap((queue) => queue.clear());
  }

  /** Starts the waiting messages that have room. */
  readonly pump = (): void => {
    // A loop, since synchronous handlers would otherwise nest as deep as the queue is long.
    if (this.#state !== "idle") return;
    this.#state = "starting";
    const { turns, deferred } = this.#host;
    while (this.#hasPlace) {
      const now = this.#parts.clock.now();
      const queue = this.#nextQueue(now);
      if (queue === undefined) break;
      if (deferred.hasRoom && turns.allowsStart(now)) {
        this.#startNext(queue, now);
        continue;
      }
      this.#state = "awaitingThread";
      if (deferred.hasRoom) turns.wait(this.#taker).then(this.#resume);
      else deferred.whenRoom(this.#resume);
      return;
    }
    this.#state = "idle";
    for (const flow of this.#pausedFlows) flow.resumeReaders();
    if (this.#hasPlace) this.#shared.resetShares();
    this.onProgress?.();
  };

  readonly #resume = (): void => {
    this.#state = "idle";
    this.#parts.scope.run(this.pump);
  };

  get #hasPlace(): boolean {
    return this.running < this.concurrency && !this.paused;
  }

  get #queues(): WaitQueue[] {
    return [this.#shared, ...Array.from(this.#limited, ({ queue }) => queue!)];
  }

  #createQueue(resource: Resource, limit?: VerbLimit): WaitQueue {
    return new WaitQueue(this.#parts, this.#host, {
      resource,
      maxWaitMs: this.maxWaitMs,
      hasCollapsed: () => limit?.hasCollapsed ?? false,
      onRemoved: this.pump,
    });
  }

  #push(queue: WaitQueue, message: InboundMessage, now: number): void {
    if (queue.size === 0) queue.usedMs = Math.max(queue.usedMs, this.#servedMs);
    queue.push(message, now);
  }

  /** Has a message wait for its verb's limit. */
  #stepAside(message: InboundMessage, now: number): void {
    const limit = this.limitOf(message.verbId);
    this.#push(limit.queue ??= this.#createQueue("place", limit), message, now);
    this.#limited.add(limit);
    this.#host.limitedStages.add(this);
  }

  /** Of the queues whose next message has room, the one that goes first. */
  #nextQueue(now: number): WaitQueue | undefined {
    let next = this.#shared.size > 0 ? this.#shared : undefined;
    if (this.#limited.size === 0) return next;
    for (const limit of this.#limited) {
      const queue = limit.queue!;
      if (queue.size === 0) this.#limited.delete(limit);
      else if (!limit.hasRoom(queue.peek(), now)) this.#pumpAt(limit.liftsAt);
      else if (next === undefined || this.#goesBefore(queue, next)) next = queue;
    }
    if (this.#limited.size === 0) this.#host.limitedStages.delete(this);
    return next;
  }

  /** Urgent verbs take places first. Otherwise the queue that has had less goes first. */
  #goesBefore(queue: WaitQueue, other: WaitQueue): boolean {
    const urgent = isUrgent(queue);
    if (this.concurrency < Infinity && urgent !== isUrgent(other)) return urgent;
    return queue.usedMs <= other.usedMs;
  }

  /** Has `pump` called at this time, or sooner. */
  #pumpAt(at: number): void {
    if (at >= (this.#liftTimer?.deadline ?? Infinity)) return;
    this.#parts.timers.cancel(this.#liftTimer);
    this.#liftTimer = this.#parts.timers.at(at, () => {
      this.#liftTimer = undefined;
      this.pump();
    });
  }

  #startNext(queue: WaitQueue, now: number): void {
    const message = queue.peek();
    if (queue === this.#shared && !message.registration!.limit.admits(message, now)) {
      queue.release(message);
      return this.#stepAside(message, now);
    }
    if (!queue.take(message, now)) return;
    this.#servedMs = queue.usedMs;
    queue.chargePlace(message);
    this.#enter(message, now);
    const { chargedMs } = message.ticket!;
    const deferredMs = this.#host.run(message, now);
    const threadMs = this.#parts.clock.now() - now + deferredMs;
    queue.chargeThread(message, threadMs);
    const usedMs = this.concurrency === Infinity ? threadMs : chargedMs;
    queue.usedMs += Math.max(usedMs, MIN_CHARGE_MS);
  }

  #enter(message: InboundMessage, now: number): void {
    this.running++;
    assertInvariant(this.running <= this.concurrency, "a stage stays within its concurrency");
    message.startedAt = now;
    message.registration!.limit.enter(message);
  }
}

function isUrgent(queue: WaitQueue): boolean {
  return queue.peek().verb!.priority === "urgent";
}
