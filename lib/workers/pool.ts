// The pool is built directly on `node:worker_threads`. Piscina and Tinypool do not fit: they cancel
// a running task by ending its thread, post each task separately, and keep their own queue, in
// which the node could not shed (refuse) requests under overload.

import type { Clock } from "../base/clock.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import type { HandOff } from "../inbound/inbound_message.ts";
import { NotRun } from "../inbound/not_run.ts";
import type { Stage } from "../inbound/stages/stage.ts";
import type { ThreadSupervisor } from "./thread_supervisor.ts";
import { Job, JobCost } from "./job.ts";
import type { Thread } from "./thread.ts";

const { CLOSED, TIMEOUT } = RequestFailureReason;

/**
 * How long `close` gives handlers to react to their aborted signals before it ends their threads.
 */
const ABORT_GRACE_MS = 250;
/**
 * How much longer `close` waits for the threads to stop. The wait is bounded because a thread
 * cannot stop while it is blocked in native code, such as a synchronous file read.
 */
const STOP_MS = 50;

/**
 * Gives each message to the least loaded worker thread. While no thread has room, the pool pauses
 * the workers' stage, which is the node's queue for these messages. They then wait where they can
 * be shed.
 */
export class WorkerPool {
  readonly #supervisor: ThreadSupervisor;
  readonly #stage: Stage;
  readonly #clock: Clock;
  /**
   * The jobs that have left the stage but have no thread yet. The stage lets a message go only
   * while some thread has room. But an interceptor may then delay the message, and other messages
   * may take that room before it reaches the pool.
   */
  readonly #unassigned = new Set<Job>();
  #closed = false;
  /** When the grace period of `close` ends. */
  #closeBy = Infinity;
  /** Makes `close` check again what it is waiting for. It is set only while `close` waits. */
  #wakeClose: (() => void) | undefined = undefined;

  /**
   * `clock` is `Platform.clock`, which times the worker threads. It differs from the service's
   * clock if a test gives the service a virtual clock, because real threads still run in real time.
   */
  constructor(supervisor: ThreadSupervisor, stage: Stage, clock: Clock) {
    this.#clock = clock;
    this.#supervisor = supervisor;
    this.#stage = stage;
    supervisor.onProgress = () => {
      this.#pump();
      this.#wakeClose?.();
    };
    supervisor.onStopped = stage.onProgress = () => this.#wakeClose?.();
  }

  /** Creates the function that passes one verb's messages to the threads. */
  handOff(): HandOff {
    const cost = new JobCost();
    return (message, { signal }, forward) => {
      const job = new Job(message, signal, cost, forward);
      const thread = this.#leastBusy();
      if (this.#closed || signal.aborted) this.#drop(job);
      else if (thread !== undefined) thread.run(job);
      else {
        this.#unassigned.add(job);
        job.onAbort = () => this.#drop(job);
      }
      this.#updateStagePause();
      return job.outcome.promise;
    };
  }

  /**
   * Makes the grace period of `close` end within `graceMs` from now. It never extends the period.
   */
  limitGracePeriod(graceMs: number): void {
    this.#closeBy = Math.min(this.#closeBy, this.#clock.now() + graceMs);
    this.#wakeClose?.();
  }

  /**
   * Shuts the pool down in three steps. Queued and running work may finish during the grace period.
   * Then the remaining handlers are aborted, and get `ABORT_GRACE_MS` to react. Last, their
   * requests fail and the threads are ended.
   */
  async close(): Promise<void> {
    const stage = this.#stage;
    await this.#waitUntil(() => stage.running + stage.queued === 0, () => this.#closeBy);
    this.#closed = true;
    for (const job of this.#unassigned) this.#drop(job);
    this.#pump();
    const failure = new RequestFailure(CLOSED, "the workers closed while the handler was running");
    const threads = [...this.#supervisor.ready.keys()];
    for (const thread of threads) for (const id of thread.jobs.keys()) thread.abort(id, failure);
    const endBy = this.#clock.now() + ABORT_GRACE_MS;
    await this.#waitUntil(() => threads.every(({ jobs }) => jobs.size === 0), () => endBy);
    this.#supervisor.end(failure);
    await this.#waitUntil(() => this.#supervisor.ended, () => endBy + STOP_MS);
  }

  /** The thread with the least load, or undefined if no thread has room. */
  #leastBusy(): Thread | undefined {
    const now = this.#clock.now();
    let best: Thread | undefined;
    let least = Infinity;
    for (const thread of this.#supervisor.ready.keys()) {
      const load = thread.load(now);
      if (load < least) [best, least] = [thread, load];
    }
    return best;
  }

  /**
   * Pauses the stage while no thread has room. A closed pool never pauses the stage, so that the
   * waiting messages reach `handOff`, which fails them.
   */
  #updateStagePause(): void {
    this.#stage.paused = !this.#closed && this.#leastBusy() === undefined;
  }

  /** Gives waiting work to the threads that have room, starting with the unassigned jobs. */
  #pump(): void {
    for (const job of this.#unassigned) {
      const thread = this.#leastBusy();
      if (thread === undefined) break;
      this.#unassigned.delete(job);
      thread.run(job);
    }
    this.#updateStagePause();
    this.#stage.pump();
  }

  /** Fails a job that no thread has been given. */
  #drop(job: Job): void {
    this.#unassigned.delete(job);
    const reason = job.message.cancelled ? "ABORTED" : this.#closed ? CLOSED : TIMEOUT;
    job.outcome.reject(new NotRun(reason, "no worker began it"));
  }

  /**
   * Resolves once `isDone` holds, or once the time that `deadline` returns has come. Both are
   * checked again after each call of `#wakeClose`. The timer is set on `#clock`, because at
   * shutdown the service's own timers have already stopped.
   */
  async #waitUntil(isDone: () => boolean, deadline: () => number): Promise<void> {
    while (!isDone()) {
      const leftMs = deadline() - this.#clock.now();
      if (leftMs <= 0) return;
      const { promise: woken, resolve } = Promise.withResolvers<void>();
      const cancelTimer = this.#clock.schedule(leftMs, resolve);
      this.#wakeClose = resolve;
      await woken;
      this.#wakeClose = undefined;
      cancelTimer();
    }
  }
}
