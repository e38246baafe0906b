import { assertInvariant } from "../../base/assert.ts";
import type { ByteWriter } from "../../codec/data_output.ts";
import { type Linked, List } from "../../base/list.ts";
import type { Uses } from "../../node/parts.ts";
import { SHORT_FRAME_PAYLOAD } from "../../wire/buffers.ts";
import type { FrameBuffer } from "../../wire/frame.ts";
import { afterMicrotasks } from "../../wire/time_slice.ts";
import type { StreamLink } from "../stream_link.ts";
import { type FeedScheduler, type Scheduled, SLICE_MS } from "./scheduler.ts";

type Needs = Uses<"buffers" | "timers">;

/**
 * Feeds stop adding items while this many frames wait for the socket. This backpressure bounds a
 * connection's memory, and the delay that a busy feed causes for the others.
 */
const MAX_UNWRITTEN_FRAMES = 4;

/**
 * A piece of one feed's work that waits in a queue of a {@link FeedOutbox}. A task is in at most
 * one queue at a time.
 */
export abstract class Task implements Linked<Task> {
  previous: Task | undefined = undefined;
  next: Task | undefined = undefined;
  /** The queue that the task is in, or `undefined` if it is not queued. */
  queue: List<Task> | undefined = undefined;
  /** Set by `afterWrite`. The task waits until the outbox has written this many frames in all. */
  awaitedFrames = 0;

  /**
   * Does the work, and never throws. Returns true if the work may have resumed the application's
   * code, for example by resolving a promise that a handler awaits. That code runs in microtasks
   * after this method has returned. The outbox then waits for those microtasks before it checks
   * whether its time slice is over, so that their time is counted too.
   */
  abstract run(): boolean;

  /** Takes the task out of its queue, if it is in one. */
  dequeue(): void {
    this.queue?.remove(this);
    this.queue = undefined;
  }
}

/** A task that calls a function. */
export class Callback extends Task {
  readonly #call: () => void;

  constructor(call: () => void) {
    super();
    this.#call = call;
  }

  run(): boolean {
    this.#call();
    return true;
  }
}

/**
 * Collects the outgoing data of one connection's feeds into frames, and schedules the work of those
 * feeds. A feed queues a task here to wait for a time slice, which is a share of the thread, or for
 * room to write. The queues are first in, first out, so a busy feed cannot starve a quiet one.
 */
export class FeedOutbox implements Scheduled {
  readonly #parts: Needs;
  readonly #scheduler: FeedScheduler;
  readonly #link: StreamLink;
  /** Tasks that wait only for a time slice. */
  readonly #runnable = new List<Task>();
  /** Tasks that wait for a time slice and for room in the outbox. */
  readonly #writers = new List<Task>();
  /** Tasks that move to `#writers` once the data that they have added has been written. */
  readonly #awaitingWrite = new List<Task>();
  /** The frame that is being filled. */
  #frame: FrameBuffer | undefined;
  /** How many frames have been passed to the link. `#written` counts those that it has written. */
  #flushed = 0;
  #written = 0;
  #lastWrite: Promise<void> = Promise.resolve();

  constructor(parts: Needs, scheduler: FeedScheduler, link: StreamLink) {
    this.#parts = parts;
    this.#scheduler = scheduler;
    this.#link = link;
  }

  /** How many frames wait for the socket. */
  get unwritten(): number {
    return this.#flushed - this.#written;
  }

  /** Whether items may be added now. Control messages may be added at any time. */
  get hasRoom(): boolean {
    return this.unwritten < MAX_UNWRITTEN_FRAMES;
  }

  /**
   * How many more bytes fit the frame that is being filled. It is 0 or less if there is no such
   * frame, or if the frame is full.
   */
  get space(): number {
    return this.#frame === undefined ? 0 : SHORT_FRAME_PAYLOAD - this.#frame.length;
  }

  /** Returns the writer of the current frame, or of a new frame if `bytes` more would not fit. */
  reserve(bytes: number): ByteWriter {
    if (this.space >= bytes) return this.#frame!.out;
    this.flush();
    this.#scheduler.add(this);
    return (this.#frame = this.#parts.buffers.takeFrame(bytes).begin(false)).out;
  }

  /** Gives the frame that is being filled to the link. Resolves when all frames so far are written. */
  flush(): Promise<void> {
    const frame = this.#frame;
    if (frame === undefined) return this.#lastWrite;
    this.#frame = undefined;
    this.#flushed++;
    return this.#lastWrite = this.#link.writeMany([frame]).then(() => this.#onWritten(frame));
  }

  /** Flushes now, unless the socket is busy or other tasks may soon add to the frame. */
  flushIfIdle(): void {
    if (this.unwritten === 0 && this.#runnable.first === undefined) this.flush();
  }

  /** Queues a task to run in a coming time slice of this connection. */
  soon(task: Task): void {
    this.#enqueue(this.#runnable, task);
  }

  /** Waits in the same queue as `soon`, and resolves when the caller may use the thread. */
  nextSlice(): Promise<void> {
    return new Promise((resolve) => this.soon(new Callback(resolve)));
  }

  /** Queues a task to run in a coming time slice, once `hasRoom` is true. */
  whenRoom(task: Task): void {
    this.#enqueue(this.#writers, task);
  }

  /** Like `whenRoom`, but the task also waits until all data added so far has been written. */
  afterWrite(task: Task): void {
    task.awaitedFrames = this.#flushed + (this.#frame === undefined ? 0 : 1);
    this.#enqueue(task.awaitedFrames > this.#written ? this.#awaitingWrite : this.#writers, task);
  }

  async work(): Promise<void> {
    const { timers } = this.#parts;
    // Each queue gets a time slice of its own, so that neither can starve the other.
    for (const queue of [this.#runnable, this.#writers]) {
      const endsAt = timers.recent() + SLICE_MS;
      for (let task; (task = queue.first) && (queue === this.#runnable || this.hasRoom);) {
        task.dequeue();
        if (task.run()) await afterMicrotasks();
        if (timers.recent() >= endsAt) break;
      }
    }
    // While the socket is busy, the frame stays open so that more items share it.
    if (this.#frame !== undefined && this.unwritten === 0) {
      this.flush();
      await afterMicrotasks();
    }
    this.#scheduleIfReady();
  }

  #enqueue(queue: List<Task>, task: Task): void {
    task.dequeue();
    (task.queue = queue).push(task);
    // Only the first task in a queue needs to schedule the outbox. After that, `work` schedules the
    // outbox again for as long as tasks are ready.
    if (queue.first === task) this.#scheduleIfReady();
  }

  #onWritten(frame: FrameBuffer): void {
    // If the link has failed, the socket may still be using the frame, so it is not reused.
    if (this.#link.isOpen) this.#parts.buffers.giveFrame(frame);
    this.#written++;
    assertInvariant(this.#written <= this.#flushed, "each flushed frame is written once");
    for (let task; (task = this.#awaitingWrite.first) && task.awaitedFrames <= this.#written;) {
      this.whenRoom(task);
    }
    this.#scheduleIfReady();
  }

  #scheduleIfReady(): void {
    if (
      this.#runnable.first !== undefined || this.#writers.first !== undefined && this.hasRoom ||
      this.#frame !== undefined && this.unwritten === 0
    ) this.#scheduler.add(this);
  }
}
