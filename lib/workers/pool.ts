// The threads are plain `node:worker_threads`. Piscina and Tinypool cancel a running task by ending
// its thread, post each task by itself, and keep a queue apart from the node's stages.

import type { Clock } from "../base/clock.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import type { HandOff } from "../inbound/inbound_message.ts";
import { NotRun } from "../inbound/not_run.ts";
import type { Stage } from "../inbound/stages/stage.ts";
import type { ThreadSupervisor } from "./thread_supervisor.ts";
import { Cost, Job } from "./job.ts";
import type { Thread } from "./thread.ts";

const { CLOSED, TIMEOUT } = RequestFailureReason;

/** How long handlers have to act on their signals before their threads are ended. */
const FAREWELL_MS = 250;
/** How much longer `close` waits for threads to stop. One inside a call of the runtime cannot. */
const STOP_MS = 50;

/** Gives each message to the least busy thread, and pauses the stage while none has room. */
export class WorkerPool {
  readonly #supervisor: ThreadSupervisor;
  readonly #stage: Stage;
  readonly #clock: Clock;
  /** Jobs that left the stage while there was room, and lost it while an interceptor held them. */
  readonly #late = new Set<Job>();
  #closed = false;
  #closeBy = Infinity;
  /** Makes `close` check again what it is waiting for. It is set only while `close` waits. */
  #wakeClose: (() => void) | undefined = undefined;

  /** `clock` is the threads'. */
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

  /** Makes the handler of one verb. */
  handOff(): HandOff {
    const cost = new Cost();
    return (delivery, { signal }, forward) => {
      const job = new Job(delivery, signal, cost, forward);
      const thread = this.#leastBusy();
      if (this.#closed || signal.aborted) this.#drop(job);
      else if (thread !== undefined) thread.run(job);
      else {
        this.#late.add(job);
        job.onAbort = () => this.#drop(job);
      }
      this.#gate();
      return job.outcome.promise;
    };
  }

  /** Has `close` stop waiting within `graceMs`. It never lengthens the wait. */
  hurry(graceMs: number): void {
    this.#closeBy = Math.min(this.#closeBy, this.#clock.now() + graceMs);
    this.#wakeClose?.();
  }

  /** Lets work finish for as long as `hurry` allows, fails the rest, and ends the threads. */
  async close(): Promise<void> {
    const stage = this.#stage;
    await this.#waitUntil(() => stage.running + stage.queued === 0, () => this.#closeBy);
    this.#closed = true;
    for (const job of this.#late) this.#drop(job);
    this.#pump();
    const failure = new RequestFailure(CLOSED, "the workers closed while the handler was running");
    const threads = [...this.#supervisor.ready.keys()];
    for (const thread of threads) for (const id of thread.jobs.keys()) thread.abort(id, failure);
    const endBy = this.#clock.now() + FAREWELL_MS;
    await this.#waitUntil(() => threads.every(({ jobs }) => jobs.size === 0), () => endBy);
    this.#supervisor.end(failure);
    await this.#waitUntil(() => this.#supervisor.ended, () => endBy + STOP_MS);
  }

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

  #gate(): void {
    this.#stage.paused = !this.#closed && this.#leastBusy() === undefined;
  }

  #pump(): void {
    for (const job of this.#late) {
      const thread = this.#leastBusy();
      if (thread === undefined) break;
      this.#late.delete(job);
      thread.run(job);
    }
    this.#gate();
    this.#stage.pump();
  }

  #drop(job: Job): void {
    this.#late.delete(job);
    const reason = job.delivery.cancelled ? "ABORTED" : this.#closed ? CLOSED : TIMEOUT;
    job.outcome.reject(new NotRun(reason, "no worker began it"));
  }

  /**
   * Resolves once `isDone` holds, or once the time that `deadline` returns has come. Both are checked
   * again after each call of `#wakeClose`. The timer runs on the threads' clock, which keeps running
   * after the service's timers have stopped.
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
