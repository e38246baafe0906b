import { assertInvariant } from "../../base/assert.ts";
import type { ByteWriter } from "../../codec/data_output.ts";
import { type Linked, List } from "../../base/list.ts";
import type { Uses } from "../../node/parts.ts";
import { SHORT_FRAME_PAYLOAD } from "../../wire/buffers.ts";
import type { FrameBuffer } from "../../wire/frame.ts";
import { afterMicrotasks } from "../../wire/pace.ts";
import type { StreamLink } from "../stream_link.ts";
import { type FeedScheduler, type Scheduled, SLICE_MS } from "./scheduler.ts";

type Needs = Uses<"buffers" | "timers">;

/** Feeds stop adding items while this many frames wait for the socket. */
const MAX_UNWRITTEN_FRAMES = 4;

/** Work of one feed that waits in an {@link FeedOutbox}. A task is in at most one queue. */
export abstract class Task implements Linked<Task> {
  previous: Task | undefined = undefined;
  next: Task | undefined = undefined;
  queue: List<Task> | undefined = undefined;
  /** While it waits for a write: how many frames must have been written. */
  awaitedFrames = 0;

  /** Does the work, and never throws. Returns whether code of the application may follow in microtasks. */
  abstract takeTurn(): boolean;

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

  takeTurn(): boolean {
    this.#call();
    return true;
  }
}

/**
 * The outgoing frames of one connection, and the queues in which its feeds wait for the thread or
 * for room. The queues are first in, first out, so a busy feed gets no more turns than a quiet one.
 */
export class FeedOutbox implements Scheduled {
  readonly #parts: Needs;
  readonly #scheduler: FeedScheduler;
  readonly #link: StreamLink;
  /** Tasks that wait only for the thread. */
  readonly #runnable = new List<Task>();
  /** Tasks that need room in the outbox too. */
  readonly #writers = new List<Task>();
  /** Tasks that join `#writers` once what they have added has been written. */
  readonly #awaitingWrite = new List<Task>();
  /** The frame that is being filled. */
  #frame: FrameBuffer | undefined;
  /** How many frames have been given to the link, and how many of those it has written. */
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

  /** Whether items may be added. Control messages always may. */
  get hasRoom(): boolean {
    return this.unwritten < MAX_UNWRITTEN_FRAMES;
  }

  /** How many more bytes fit the frame that is being filled. It is 0 or less if there is none. */
  get space(): number {
    return this.#frame === undefined ? 0 : SHORT_FRAME_PAYLOAD - this.#frame.length;
  }

  /** Returns the frame that is being filled, or a new one if that has no space for `bytes`. */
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

  /** Runs a task at its turn. */
  soon(task: Task): void {
    this.#enqueue(this.#runnable, task);
  }

  /** Resolves at the caller's turn. */
  turn(): Promise<void> {
    return new Promise((resolve) => this.soon(new Callback(resolve)));
  }

  /** Runs a task at its turn, once there is room. */
  whenRoom(task: Task): void {
    this.#enqueue(this.#writers, task);
  }

  /** Like `whenRoom`, but not before all that was added so far has been written. */
  afterWrite(task: Task): void {
    task.awaitedFrames = this.#flushed + (this.#frame === undefined ? 0 : 1);
    this.#enqueue(task.awaitedFrames > this.#written ? this.#awaitingWrite : this.#writers, task);
  }

  async work(): Promise<void> {
    const { timers } = this.#parts;
    // Each queue has a slice of its own, so that neither can starve the other.
    for (const queue of [this.#runnable, this.#writers]) {
      const endsAt = timers.recent() + SLICE_MS;
      for (let task; (task = queue.first) && (queue === this.#runnable || this.hasRoom);) {
        task.dequeue();
        if (task.takeTurn()) await afterMicrotasks();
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
    // The first task of a queue schedules the outbox, which then does so itself until it is done.
    if (queue.first === task) this.#scheduleIfReady();
  }

  #onWritten(frame: FrameBuffer): void {
    // A write that has failed may still be using its frame.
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
