import { assertInvariant } from "../base/assert.ts";
import type { Clock } from "../base/clock.ts";
import type { RequestFailure } from "../base/errors.ts";
import type { Uses } from "../node/parts.ts";
import type { PeerCertificate } from "../transport/transport.ts";
import type { Job } from "./job.ts";
import { itemsOf, PortOutbox } from "./outbox.ts";
import type { Platform, ThreadHandle } from "./platform.ts";
import type {
  PortBatch,
  Ready,
  Setup,
  VerbOutline,
  WorkerCommand,
  WorkerReport,
} from "./protocol.ts";

type Needs = Uses<"clock" | "hooks" | "scope">;

/**
 * A job is one message that a worker is to handle. A worker is given about this much work in
 * advance, which is enough to hide the latency between the threads. Other messages wait on the main
 * thread, where they can be shed (refused) under overload.
 */
const MAX_BACKLOG_MS = 10;
/**
 * A worker with a single job that is shorter than this may be given a second job. Otherwise it
 * would be idle for a round trip between jobs. A job of unknown cost is assumed to take this long.
 */
const MAX_SINGLE_JOB_MS = 20;
/**
 * What each job adds to a worker's load, even if it is very quick or is only awaiting. This spreads
 * such jobs evenly over the workers.
 */
const JOB_MS = 0.05;
/**
 * A worker has two time limits: `startMs` to load its module, and `stuckMs` for a job to end after
 * its deadline has passed. Each limit is measured by counting this many periodic checks, not by
 * reading the clock, so that a pause of the main thread is not blamed on the worker.
 */
const CHECKS = 4;

/**
 * How many senders' certificates a worker caches, so that they need not be sent with each message.
 */
const CERTIFICATE_SLOTS = 1024;

/** How to start a worker thread, and how many jobs it may hold. */
export interface ThreadOptions {
  readonly platform: Platform;
  readonly url: URL;
  readonly setup: Setup;
  readonly concurrency: number;
  readonly startMs: number;
}

/** The callbacks through which a {@link Thread} reports to its supervisor. */
export interface ThreadOwner {
  /** The worker has sent reports, so it may have room for more jobs. */
  onProgress(): void;
  /**
   * A worker that had become ready has died or is stuck. The owner must fail the thread's `jobs`.
   */
  onDeath(thread: Thread, cause: unknown): void;
  /** The worker has stopped running, so the thread's `ended` is now true. */
  onStopped(): void;
}

/**
 * The main thread's side of one worker, from its start to its end. It sends jobs to the worker,
 * applies the worker's reports, estimates its load, and ends it if it is stuck.
 */
export class Thread {
  /** The jobs that were sent to the worker and have not ended, by id. */
  readonly jobs: Map<number, Job> = new Map();
  /** Resolves to the worker's verbs, or rejects with the reason why its module did not load. */
  readonly ready: Promise<readonly VerbOutline[]>;
  readonly #parts: Needs;
  readonly #options: ThreadOptions;
  readonly #owner: ThreadOwner;
  /**
   * The clock for timing the worker, from `Platform.clock`. It is separate from the service's
   * clock, `#parts.clock`, on which the messages' deadlines lie, because a test may give the
   * service a virtual clock while real threads still run in real time.
   */
  readonly #threadClock: Clock;
  readonly #handle: ThreadHandle;
  readonly #outbox: PortOutbox<WorkerCommand>;
  readonly #loading = Promise.withResolvers<readonly VerbOutline[]>();
  #state: "loading" | "ready" | "ending" | "ended" = "loading";
  #stopWatching: () => void;
  /**
   * Above 0 while the worker wants no more jobs, because its handlers still have too much to
   * compute after their `await`s. The worker says so with the `full` flag of an `awaiting` report,
   * which adds 1 here. It later withdraws each such flag with a `room` report, which subtracts 1.
   */
  #full = 0;
  /**
   * How many periodic checks have run. It serves as a clock that stops while the main thread is
   * paused.
   */
  #checks = 0;
  /**
   * The backlog is the jobs whose handlers have not returned yet, not even with a promise.
   *
   * - `count` is the number of those jobs.
   * - `ms` is their estimated total time.
   * - `since` is when the worker last reported, or when the backlog began if that is later.
   */
  readonly #backlog = { count: 0, ms: 0, since: 0 };
  /** The value of `#checks` when the worker last sent a report. */
  #lastReportCheck = 0;
  #lastId = 0;
  readonly #certificateSlots = new Map<PeerCertificate, number>();

  constructor(parts: Needs, options: ThreadOptions, owner: ThreadOwner) {
    const { platform, url, setup, startMs } = options;
    this.#parts = parts;
    this.#options = options;
    this.#owner = owner;
    this.ready = this.#loading.promise;
    this.#threadClock = platform.clock;
    this.#handle = platform.spawn(url, setup, {
      onMessage: (message) => parts.scope.run(() => this.#onMessage(message)),
      onError: (error) => this.#onExit(error),
      onExit: (code) => {
        const when = this.#state === "loading" ? " before serve had registered its verbs" : "";
        this.#onExit(new Error(`The worker exited with code ${code}${when}`));
      },
    });
    this.#outbox = new PortOutbox(this.#handle);
    this.#stopWatching = watch(this.#threadClock, startMs / CHECKS, () => {
      if (++this.#checks < CHECKS) return;
      this.#die(new Error(`serve had not registered its verbs after ${startMs} ms`));
    });
  }

  get alive(): boolean {
    return this.#state === "loading" || this.#state === "ready";
  }

  /** Whether the worker has stopped running, which may be long after `end` was called. */
  get ended(): boolean {
    return this.#state === "ended";
  }

  /** Whether the worker has ever been given a job. */
  get used(): boolean {
    return this.#lastId > 0;
  }

  /**
   * Estimates the work that the worker has ahead of it, in milliseconds. Returns `Infinity` if it
   * has no room for another job. `now` must come from `Platform.clock`, not from the service's
   * clock (see `#threadClock`).
   */
  load(now: number): number {
    if (this.#full > 0) return Infinity;
    const { count, ms, since } = this.#backlog;
    // A message of a usually quick verb may turn out slow. The only sign is that the worker sends
    // no report, so the time since its last report is a lower bound on the backlog.
    const backlogMs = count === 0 ? 0 : Math.max(ms, now - since);
    // The backlog is normally limited to `MAX_BACKLOG_MS`. A worker with a single job gets the
    // higher limit, so that its next job is ready when that one ends. It loses the higher limit
    // once it has sent no report for `MAX_BACKLOG_MS`, because the job may then run for much
    // longer.
    const mostMs = count === 1 && now - since < MAX_BACKLOG_MS ? MAX_SINGLE_JOB_MS : MAX_BACKLOG_MS;
    if (backlogMs >= mostMs || this.jobs.size >= this.#options.concurrency) return Infinity;
    return backlogMs + JOB_MS * this.jobs.size;
  }

  /** Sends a job to the worker. */
  run(job: Job): void {
    const { clock, hooks: { interceptors, inboundSink } } = this.#parts;
    const { message: { verbId, from, deadline, extras }, payload: { bytes, version } } = job;
    const id = ++this.#lastId;
    this.jobs.set(id, job);
    if (this.#backlog.count++ === 0) {
      Object.assign(this.#backlog, { ms: 0, since: this.#threadClock.now() });
    }
    this.#backlog.ms += job.backlogMs = job.cost.ms ?? MAX_SINGLE_JOB_MS;
    job.onAbort = () => this.abort(id, job.signal.reason);
    // Transferring the bytes would detach them here. So they are copied if there is an interceptor
    // or a filter: either may read them again, and an interceptor may call `next` twice.
    const packed = this.#outbox.pack(bytes, interceptors.handle.length + inboundSink.size === 0);
    // Header values are packed too, because cloning a view would clone the whole buffer behind it.
    const headers = extras?.headers &&
      new Map(Array.from(extras.headers, ([key, value]) => [key, this.#outbox.pack(value, false)]));
    const [now, date] = [clock.now(), this.#threadClock.wallTime()];
    const [leftMs, ageMs] = [deadline - now, job.message.ageMs(now)];
    const forwards = job.forward !== undefined;
    this.#outbox.add([
      "run",
      id,
      verbId,
      packed,
      version,
      from,
      leftMs,
      date,
      headers,
      forwards,
      ageMs,
      ...this.#slotOf(job.message.origin.certificate),
    ]);
  }

  /** Tells the worker to abort the signal of a job's handler. */
  abort(id: number, { reason, message }: RequestFailure): void {
    if (this.alive) this.#outbox.add(["abort", id, reason, message]);
  }

  /**
   * Ends the worker. A worker cannot be interrupted while it is blocked in native code, such as a
   * synchronous file read or hash. It then stops only when that call returns.
   */
  end(): void {
    if (!this.alive) return;
    this.#state = "ending";
    this.#stopWatching();
    this.#loading.reject(new Error("The workers were closed"));
    this.#handle.terminate().then(() => {
      this.#state = "ended";
      this.#owner.onStopped();
    });
  }

  /**
   * Returns a certificate's index in the worker's cache, and the certificate too if it is not there
   * yet.
   */
  #slotOf(certificate: PeerCertificate | undefined): [number, PeerCertificate | undefined] {
    const slots = this.#certificateSlots;
    if (certificate === undefined) return [-1, undefined];
    if (slots.has(certificate)) return [slots.get(certificate)!, undefined];
    if (slots.size === CERTIFICATE_SLOTS) slots.clear();
    slots.set(certificate, slots.size);
    // The raw bytes are copied, because cloning a view would clone the whole buffer behind it.
    return [slots.size - 1, { ...certificate, raw: new Uint8Array(certificate.raw) }];
  }

  #onMessage(message: Ready | PortBatch): void {
    if (!this.alive) return;
    if (this.#state === "ready") {
      this.#take(message as PortBatch);
      return this.#owner.onProgress();
    }
    // A worker's first message is always `Ready`. The checks now switch from `startMs` to
    // `stuckMs`.
    this.#state = "ready";
    this.#stopWatching();
    this.#stopWatching = watch(
      this.#threadClock,
      this.#options.setup.stuckMs / CHECKS,
      () => this.#checkStuck(),
    );
    this.#loading.resolve((message as Ready).verbs);
  }

  /** Applies a batch of the worker's reports to their jobs and to the backlog. */
  #take(batch: PortBatch): void {
    for (const report of itemsOf<WorkerReport>(batch)) {
      const [kind, id, busyMs] = report;
      if (kind === "room") {
        this.#full--;
        continue;
      }
      const job = this.jobs.get(id)!;
      // `report[4]` is the `full` flag.
      if (kind === "awaiting" && report[4]) this.#full++;
      // The verb's cost is the time until the handler returned, plus what the worker expects the
      // handler to compute after its `await`s (`report[3]`).
      if (busyMs !== undefined) job.cost.observe(busyMs + (kind === "awaiting" ? report[3] : 0));
      // A job leaves the backlog at the first report that its handler has returned or will not run.
      // The two reports about forwarding are sent before the handler is called, so they do not
      // count.
      if (job.backlogMs !== undefined && kind !== "forward" && kind !== "unforwardable") {
        this.#backlog.count--;
        this.#backlog.ms -= job.backlogMs;
        job.backlogMs = undefined;
      }
      // `applyReport` returns true if the job has ended.
      if (!job.applyReport(report, this.#options.setup.versions.max)) continue;
      job.onAbort = undefined;
      this.jobs.delete(id);
    }
    assertInvariant(
      this.#full >= 0 && this.#backlog.count >= 0,
      "a worker's counts of unfinished work are never negative",
    );
    this.#backlog.since = this.#threadClock.now();
    this.#lastReportCheck = this.#checks;
  }

  /**
   * Ends the worker if it is stuck. A job's `lateSince` is the first check that found it past its
   * deadline. The job joins the list `late` only `CHECKS` checks after that, when it is at least
   * `stuckMs` past its deadline. The worker is stuck in two cases:
   *
   * - It has jobs, and all of them are in that list.
   * - The handler of a job in that list has returned a promise that has not settled, although the
   *   worker has sent reports since the job's deadline. The thread is then running, so that handler
   *   has hung.
   *
   * A worker that sends no reports is kept while it has a job that is not in that list, because
   * that job may be the one that is computing and delaying the others.
   */
  #checkStuck(): void {
    const { stuckMs } = this.#options.setup;
    const [now, check] = [this.#parts.clock.now(), ++this.#checks];
    for (const job of this.jobs.values()) {
      if (job.message.deadline < now) job.lateSince = Math.min(job.lateSince, check);
    }
    const late = [...this.jobs.values()].filter(({ lateSince }) => check - lateSince >= CHECKS);
    const stuck = late.length === this.jobs.size
      ? late[0]
      : late.find(({ backlogMs, lateSince }) =>
        backlogMs === undefined && this.#lastReportCheck >= lateSince
      );
    if (stuck === undefined) return;
    const { name } = stuck.message.verb!;
    this.#die(new Error(`The worker is stuck: ${name} is over ${stuckMs} ms past its deadline`));
  }

  /**
   * Handles the worker's exit or uncaught error. That event can overtake replies which the worker
   * had already posted, so those replies are applied first.
   */
  #onExit(cause: unknown): void {
    for (let next; this.#state === "ready" && (next = this.#handle.receive());) {
      this.#parts.scope.run(() => this.#take(next!));
    }
    this.#die(cause);
  }

  #die(cause: unknown): void {
    const wasReady = this.#state === "ready";
    this.#loading.reject(cause);
    this.end();
    if (wasReady) this.#parts.scope.run(() => this.#owner.onDeath(this, cause));
  }
}

/**
 * Calls `check` every `ms`, and returns a function that stops the calls. One call is skipped after
 * a pause of the main thread, because the worker's messages from during the pause are still unread.
 */
function watch(clock: Clock, ms: number, check: () => void): () => void {
  let last = clock.now();
  let skipped = false;
  const tick = (): void => {
    const now = clock.now();
    skipped = !skipped && now - last > 1.5 * ms + 1;
    last = now;
    cancel = clock.schedule(ms, tick);
    if (!skipped) check();
  };
  let cancel = clock.schedule(ms, tick);
  return () => cancel();
}
