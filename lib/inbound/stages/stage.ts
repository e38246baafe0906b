// This folder decides when the handler of each received message starts, and which messages are shed
// (refused without running) under overload. Start with `Stage` below. A stage keeps its messages in
// one or more fair queues (wait_queue.ts). Each queue divides its messages into flows (flow.ts),
// and has a load shedding policy (shedding.ts). The other files hold the measurements that the
// policy uses.
//
// This folder, ../limits/ and ../thread/ use these terms:
//
// - A "start" is the event of one message's handler being called.
// - A "flow" is a first-in, first-out list of messages from one peer, in one queue. A peer has up
//   to three flows in a queue, so that its urgent messages need not wait behind its other messages.
// - To "charge" a flow is to add the time that one of its handlers uses to the flow's total. The
//   flow with the lowest total is served next.
// - A message's "age" is how much of its timeout it has used, in the socket and in queues.
// - A request is "late" if its handler ran, but ended too late for the reply to reach the caller by
//   the deadline. A request is "lost" if it never ran: it expired, was shed or was aborted.
// - Overload is "detected" once waiting has made a request late, or has made it expire. Overload is
//   "lasting" once requests have kept being lost for half a timeout while others kept starting.
// - A request's "allowed wait" is the age beyond which its queue sheds it. It is unlimited unless
//   there is overload or the stage has a `maxWaitMs`. An older request is "overdue", although its
//   deadline may still be ahead.
// - A verb has "collapsed" if so many of its handlers run at once that they slow each other down,
//   and all of them end late.
// - A request is "sheddable" if shedding is enabled and its caller waits for an answer. It is also
//   "refusable" if that caller understands an `OVERLOADED` reply, as Cassandra does not.
// - A message is "followed" if more data had already arrived behind it on its link when it was
//   read. Other messages are then waiting in the socket, even if the queue is empty.
// - A node is "full" if it has run out of permits, its memory budget for received messages, and has
//   paused reading. (A full worker thread, group or buffer merely has no room for more.)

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

/**
 * What all the stages of a node share, and what runs their messages. `Dispatcher` implements it.
 */
export interface StageHost extends MessageDropper {
  readonly scheduler: ThreadScheduler;
  readonly deferred: DeferredWork;
  readonly heap: HeapShare;
  /**
   * The stages in which a message is now waiting because its verb is at its limit. Each stage adds
   * and removes itself.
   */
  readonly stagesWithBlockedVerbs: Set<Stage>;
  /**
   * Starts a message's handler. Returns an estimate of how many milliseconds the handler will still
   * compute after its `await`s.
   */
  run(message: InboundMessage, now: number): number;
}

/**
 * Holds received messages until their handlers may start, and limits how many of those handlers run
 * at once, like a stage in SEDA or in Cassandra. Every handler belongs to a stage. Verbs that name
 * none share the default stage, which has any number of concurrency slots.
 *
 * From outside, a stage acts as one queue. Inside, it has a shared `WaitQueue`, and one more for
 * each verb that has reached its own concurrency limit. A message waits in the shared queue for a
 * concurrency slot and for time on the thread. If its verb is at its limit, either when the message
 * arrives with none of its flow ahead of it or when it reaches the front, the message goes to the
 * verb's own queue. That prevents head-of-line blocking of the other verbs.
 */
export class Stage implements MessageStage {
  readonly name: string;
  readonly concurrency: number;
  readonly maxWaitMs: number;
  /** How many concurrency slots are in use. */
  running = 0;
  /** How many requests for this stage have been shed. */
  shedCount = 0;
  /** While this is true, no handler starts. Code that clears it must then call `pump`. */
  paused = false;
  /** Called whenever `running` or `queued` may have fallen, for an owner that drains the stage. */
  onProgress: (() => void) | undefined = undefined;
  readonly #parts: Needs;
  readonly #host: StageHost;
  /** The queue that all of the stage's verbs share. */
  readonly #shared: WaitQueue;
  /** The limits of the verbs that have messages waiting in their own queues. */
  readonly #limited = new Set<VerbLimit>();
  /**
   * The limit of each verb, by verb id. A limit is kept when its handler is removed, because
   * messages for that handler may still be waiting or running.
   */
  readonly #limits = new Map<number, VerbLimit>();
  /**
   * The flows whose links have paused reading, because too many of their messages wait for the
   * thread.
   */
  readonly #pausedFlows = new Set<MessageFlow>();
  readonly #threadUser = new ThreadUser(false);
  /** What `pump` is doing. In any state but `"idle"`, another call of `pump` returns at once. */
  #state: "idle" | "starting" | "awaitingThread" = "idle";
  /**
   * The `usedMs` of the queue that was served last, which is the virtual time of fair queueing. A
   * queue that was empty resumes from this value, so it earns no credit while it is idle.
   */
  #servedMs = 0;
  /**
   * Calls `pump` when a verb's adaptive limit (`LearnedLimit`) is due to be checked. Such a limit
   * is lifted if no handler ends for a long time, and in that case nothing else would call `pump`.
   */
  #recheckTimer: Timer | undefined;

  constructor(parts: Needs, host: StageHost, name: string, options: StageOptions) {
    this.#parts = parts;
    this.#host = host;
    this.name = name;
    this.concurrency = options.concurrency;
    this.maxWaitMs = options.maxWaitMs ?? Infinity;
    this.#shared = this.#createQueue(this.concurrency === Infinity ? "thread" : "slot");
  }

  /** How many messages wait, in all of the stage's queues. */
  get queued(): number {
    return this.#queues.reduce((sum, { size }) => sum + size, 0);
  }

  /** The age of the oldest waiting message, or 0 if none waits. */
  get waitMs(): number {
    const now = this.#parts.clock.now();
    return Math.max(...this.#queues.map((queue) => queue.longestWaitMs(now)));
  }

  /** Returns the concurrency limit of one of the stage's verbs, and creates it on first use. */
  limitOf(verbId: number): VerbLimit {
    if (!this.#limits.has(verbId)) {
      this.#limits.set(verbId, new VerbLimit(this.#parts, this.#host.heap));
    }
    return this.#limits.get(verbId)!;
  }

  /**
   * Tells a read loop whether to pause after it has queued a message. If too many messages of that
   * link wait for the thread, this returns a promise that resolves when reading should resume.
   * Messages that wait for a concurrency slot or for their verb's limit never pause reading,
   * because messages of other verbs behind them could run.
   */
  pauseFor({ queue, ticket }: InboundMessage): Promise<void> | undefined {
    const flow = ticket?.flow;
    if (queue !== this.#shared || !flow?.exceedsReadAhead || this.#state !== "awaitingThread") {
      return undefined;
    }
    this.#pausedFlows.add(flow);
    return flow.pauseReader().finally(() => this.#pausedFlows.delete(flow));
  }

  /**
   * Takes a concurrency slot for a message that can start at once, and returns true. The caller
   * must then run the message. If this returns false, the caller must call `wait`.
   */
  tryEnter(message: InboundMessage, now: number): boolean {
    const { scheduler, deferred } = this.#host;
    const { limit } = message.registration!;
    if (this.#shared.size > 0 || !this.#hasFreeSlot || !deferred.hasRoom) return false;
    if (!scheduler.allowsStart(now) || !limit.admits(message, now)) return false;
    if (!this.#shared.tryPass(message, now)) return false;
    this.#enter(message, now);
    return true;
  }

  /** Queues a message. Under overload, the message may be shed instead. */
  wait(message: InboundMessage, now: number): void {
    const shared = this.#shared;
    // A message joins the shared queue if its flow has messages there, even if its verb is at its
    // limit. In the verb's own queue it could overtake those earlier messages.
    if (shared.hasAheadOf(message) || message.registration!.limit.admits(message, now)) {
      this.#push(shared, message, now);
    } else this.#queueForLimit(message, now);
    this.pump();
  }

  /**
   * Frees the concurrency slot of a message that was handled or dropped, and starts waiting
   * messages.
   */
  leave(message: InboundMessage): void {
    this.running--;
    assertInvariant(this.running >= 0, "a stage's count of running handlers is never negative");
    assertInvariant(message.ended, "a message ends before it gives back its concurrency slot");
    message.registration!.limit.leave(message);
    if (this.#shared.size > 0) this.pump();
    // All stages share the heap, so the end of a handler can make room for a verb of any stage.
    const { stagesWithBlockedVerbs } = this.#host;
    if (stagesWithBlockedVerbs.size > 0) {
      for (const stage of stagesWithBlockedVerbs) {
        stage.pump();
      }
    }
    this.onProgress?.();
  }

  /** Records a message that expired before it reached a queue, which is evidence of overload. */
  onExpiredBeforeQueue(message: InboundMessage): void {
    this.#shared.onExpiredBeforeQueue(message, this.#parts.clock.now());
  }

  /** Removes and returns all the waiting messages. The caller must end them. */
  clear(): InboundMessage[] {
    this.#parts.timers.cancel(this.#recheckTimer);
    return this.#queues.flatMap((queue) => queue.clear());
  }

  /** Starts waiting messages for as long as slots, limits and thread time allow. */
  readonly pump = (): void => {
    // A synchronous handler ends, and so calls `pump`, from inside the loop below. Returning here
    // keeps the call stack from growing as deep as the queue is long.
    if (this.#state !== "idle") return;
    this.#state = "starting";
    const { scheduler, deferred } = this.#host;
    while (this.#hasFreeSlot) {
      const now = this.#parts.clock.now();
      const queue = this.#nextQueue(now);
      if (queue === undefined) break;
      if (deferred.hasRoom && scheduler.allowsStart(now)) {
        this.#startNext(queue, now);
        continue;
      }
      // A message could start, but the thread has no time for it. Either the time slice is over, or
      // the handlers that have started still have too much to compute after their `await`s.
      this.#state = "awaitingThread";
      if (deferred.hasRoom) scheduler.wait(this.#threadUser).then(this.#resume);
      else deferred.whenRoom(this.#resume);
      return;
    }
    this.#state = "idle";
    for (const flow of this.#pausedFlows) flow.resumeReaders();
    if (this.#hasFreeSlot) this.#shared.resetShares();
    this.onProgress?.();
  };

  readonly #resume = (): void => {
    this.#state = "idle";
    this.#parts.scope.run(this.pump);
  };

  get #hasFreeSlot(): boolean {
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

  /** Puts a message in its verb's own queue, to wait until the verb is below its limit. */
  #queueForLimit(message: InboundMessage, now: number): void {
    const limit = this.limitOf(message.verbId);
    this.#push(limit.queue ??= this.#createQueue("slot", limit), message, now);
    this.#limited.add(limit);
    this.#host.stagesWithBlockedVerbs.add(this);
  }

  /** Chooses the queue to serve next. A verb's own queue is eligible only if its limit has room. */
  #nextQueue(now: number): WaitQueue | undefined {
    let next = this.#shared.size > 0 ? this.#shared : undefined;
    if (this.#limited.size === 0) return next;
    for (const limit of this.#limited) {
      const queue = limit.queue!;
      if (queue.size === 0) this.#limited.delete(limit);
      else if (!limit.hasRoom(queue.peek(), now)) this.#pumpAt(limit.recheckAt);
      else if (next === undefined || this.#goesBefore(queue, next)) next = queue;
    }
    if (this.#limited.size === 0) this.#host.stagesWithBlockedVerbs.delete(this);
    return next;
  }

  /**
   * Whether `queue` is served before `other`. If the stage has a limited number of slots and only
   * one of the two queues has an urgent message next, that queue goes first. In every other case,
   * the queue that has used less time goes first.
   */
  #goesBefore(queue: WaitQueue, other: WaitQueue): boolean {
    const urgent = isUrgent(queue);
    if (this.concurrency < Infinity && urgent !== isUrgent(other)) return urgent;
    return queue.usedMs <= other.usedMs;
  }

  /** Makes sure that `pump` is called no later than the time `at`. */
  #pumpAt(at: number): void {
    if (at >= (this.#recheckTimer?.deadline ?? Infinity)) return;
    this.#parts.timers.cancel(this.#recheckTimer);
    this.#recheckTimer = this.#parts.timers.at(at, () => {
      this.#recheckTimer = undefined;
      this.pump();
    });
  }

  /** Starts a queue's next message, unless it must be dropped or must wait for its verb's limit. */
  #startNext(queue: WaitQueue, now: number): void {
    const message = queue.peek();
    if (queue === this.#shared && !message.registration!.limit.admits(message, now)) {
      queue.removeForMove(message);
      return this.#queueForLimit(message, now);
    }
    if (!queue.take(message, now)) return;
    this.#servedMs = queue.usedMs;
    queue.chargeSlot(message);
    this.#enter(message, now);
    const { chargedMs } = message.ticket!;
    const deferredMs = this.#host.run(message, now);
    const threadMs = this.#parts.clock.now() - now + deferredMs;
    queue.chargeThread(message, threadMs);
    // The stage's queues compete for the thread if slots are unlimited, and for slots otherwise.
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
