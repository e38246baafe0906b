import { assertInvariant } from "../base/assert.ts";
import type { Clock } from "../base/clock.ts";
import type { RequestFailure } from "../base/errors.ts";
import type { Uses } from "../node/parts.ts";
import type { PeerCertificate } from "../transport/transport.ts";
import type { Job } from "./job.ts";
import { itemsOf, PortOutbox } from "./outbox.ts";
import type { Platform, ThreadHandle } from "./platform.ts";
import type { Order, PortBatch, Ready, Setup, VerbOutline, WorkerReport } from "./protocol.ts";

type Needs = Uses<"clock" | "hooks" | "scope">;

/** A thread is given about this much work ahead: enough to hide the hop. The rest waits on the node. */
const MAX_BACKLOG_MS = 10;
/** One job that is shorter than this has the next wait behind it, or the thread would idle for a hop. */
const MAX_LONE_MS = 20;
/** What a job counts for in a thread's load, however quick it is and while it only awaits. */
const JOB_MS = 0.05;
/** `startMs` and `stuckMs` are counted in this many checks, which leaves out the node's pauses. */
const CHECKS = 4;

/** How many certificates a thread keeps, so that each crosses to it only once. */
const CERTIFICATE_SLOTS = 1024;

/** How a thread is run. */
export interface ThreadOptions {
  readonly platform: Platform;
  readonly url: URL;
  readonly setup: Setup;
  readonly concurrency: number;
  readonly startMs: number;
}

/** Whom a thread tells what happens to it. */
export interface ThreadOwner {
  /** It may have room again. */
  onProgress(): void;
  /** It was ready, and has died or got stuck. Its `jobs` are for the owner to fail. */
  onDeath(thread: Thread, cause: unknown): void;
  /** The thread has stopped running. */
  onStopped(): void;
}

/** The node's end of one worker, from its start to its end. */
export class Thread {
  readonly jobs: Map<number, Job> = new Map();
  /** Resolves to its verbs, or rejects with the reason why its module did not load. */
  readonly ready: Promise<readonly VerbOutline[]>;
  readonly #parts: Needs;
  readonly #options: ThreadOptions;
  readonly #owner: ThreadOwner;
  readonly #threadClock: Clock;
  readonly #handle: ThreadHandle;
  readonly #outbox: PortOutbox<Order>;
  readonly #loading = Promise.withResolvers<readonly VerbOutline[]>();
  #state: "loading" | "ready" | "ending" | "ended" = "loading";
  #stopWatching: () => void;
  /** How many jobs have said that it is full, and not yet that it has room again. */
  #full = 0;
  #checks = 0;
  /** The jobs that it has not got through yet: how many, their likely cost, and its last progress. */
  readonly #backlog = { count: 0, ms: 0, since: 0 };
  /** How many checks there had been when it last spoke. */
  #heardAt = 0;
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
      onMessage: (message) => parts.scope.run(() => this.#hear(message)),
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

  /** Whether it has stopped running, which may be long after `end`. */
  get ended(): boolean {
    return this.#state === "ended";
  }

  /** Whether it has ever been given a job. */
  get used(): boolean {
    return this.#lastId > 0;
  }

  /** How busy it is at `now`, in real time; `Infinity` if it has no room. */
  load(now: number): number {
    if (this.#full > 0) return Infinity;
    const { count, ms, since } = this.#backlog;
    // A message of a quick verb may turn out slow, which shows only as silence.
    const backlogMs = count === 0 ? 0 : Math.max(ms, now - since);
    const mostMs = count === 1 && now - since < MAX_BACKLOG_MS ? MAX_LONE_MS : MAX_BACKLOG_MS;
    if (backlogMs >= mostMs || this.jobs.size >= this.#options.concurrency) return Infinity;
    return backlogMs + JOB_MS * this.jobs.size;
  }

  run(job: Job): void {
    const { clock, hooks: { interceptors, inboundSink } } = this.#parts;
    const { delivery: { verbId, from, deadline, extras }, payload: { bytes, version } } = job;
    const id = ++this.#lastId;
    this.jobs.set(id, job);
    if (this.#backlog.count++ === 0) {
      Object.assign(this.#backlog, { ms: 0, since: this.#threadClock.now() });
    }
    this.#backlog.ms += job.backlogMs = job.cost.ms ?? MAX_LONE_MS;
    job.onAbort = () => this.abort(id, job.signal.reason);
    // An interceptor or a filter may look at the bytes again, and the first may call `next` twice.
    const packed = this.#outbox.pack(bytes, interceptors.handle.length + inboundSink.size === 0);
    // Cloning a view would clone all of the buffer behind it.
    const headers = extras?.headers &&
      new Map(Array.from(extras.headers, ([key, value]) => [key, this.#outbox.pack(value, false)]));
    const [now, date] = [clock.now(), this.#threadClock.wallTime()];
    const [leftMs, ageMs] = [deadline - now, job.delivery.ageMs(now)];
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
      ...this.#slotOf(job.delivery.origin.certificate),
    ]);
  }

  /** Aborts the signal of a job's handler. */
  abort(id: number, { reason, message }: RequestFailure): void {
    if (this.alive) this.#outbox.add(["abort", id, reason, message]);
  }

  /** Ends the thread. One that is inside a call of the runtime ends when that returns. */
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

  /** The slot of a certificate, and the certificate too if the thread does not have it yet. */
  #slotOf(certificate: PeerCertificate | undefined): [number, PeerCertificate | undefined] {
    const slots = this.#certificateSlots;
    if (certificate === undefined) return [-1, undefined];
    if (slots.has(certificate)) return [slots.get(certificate)!, undefined];
    if (slots.size === CERTIFICATE_SLOTS) slots.clear();
    slots.set(certificate, slots.size);
    // Cloning a view would clone all of the buffer behind it.
    return [slots.size - 1, { ...certificate, raw: new Uint8Array(certificate.raw) }];
  }

  #hear(message: Ready | PortBatch): void {
    if (!this.alive) return;
    if (this.#state === "ready") {
      this.#take(message as PortBatch);
      return this.#owner.onProgress();
    }
    this.#state = "ready";
    this.#stopWatching();
    this.#stopWatching = watch(
      this.#threadClock,
      this.#options.setup.stuckMs / CHECKS,
      () => this.#checkStuck(),
    );
    this.#loading.resolve((message as Ready).verbs);
  }

  #take(batch: PortBatch): void {
    for (const report of itemsOf<WorkerReport>(batch)) {
      const [kind, id, busyMs] = report;
      if (kind === "room") {
        this.#full--;
        continue;
      }
      const job = this.jobs.get(id)!;
      if (kind === "awaiting" && report[4]) this.#full++;
      if (busyMs !== undefined) job.cost.observe(busyMs + (kind === "awaiting" ? report[3] : 0));
      if (job.backlogMs !== undefined && kind !== "forward" && kind !== "unforwardable") {
        this.#backlog.count--;
        this.#backlog.ms -= job.backlogMs;
        job.backlogMs = undefined;
      }
      if (!job.hear(report, this.#options.setup.versions.max)) continue;
      job.onAbort = undefined;
      this.jobs.delete(id);
    }
    assertInvariant(
      this.#full >= 0 && this.#backlog.count >= 0,
      "a worker's counts of unfinished work are never negative",
    );
    this.#backlog.since = this.#threadClock.now();
    this.#heardAt = this.#checks;
  }

  /** While a thread is silent, any of its jobs may be what holds up the others. */
  #checkStuck(): void {
    const { stuckMs } = this.#options.setup;
    const [now, check] = [this.#parts.clock.now(), ++this.#checks];
    for (const job of this.jobs.values()) {
      if (job.delivery.deadline < now) job.lateSince = Math.min(job.lateSince, check);
    }
    const late = [...this.jobs.values()].filter(({ lateSince }) => check - lateSince >= CHECKS);
    const stuck = late.length === this.jobs.size
      ? late[0]
      : late.find(({ backlogMs, lateSince }) =>
        backlogMs === undefined && this.#heardAt >= lateSince
      );
    if (stuck === undefined) return;
    const { name } = stuck.delivery.verb!;
    this.#die(new Error(`The worker is stuck: ${name} is over ${stuckMs} ms past its deadline`));
  }

  /** Takes the replies that it had posted, which news of its end may overtake. */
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
 * Calls `check` every `ms`, but not straight after a pause, when a thread's messages are unread.
 * Returns a function that stops the calls.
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
