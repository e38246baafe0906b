import { clearInterval, clearTimeout, setInterval, setTimeout } from "node:timers";
import { Worker } from "node:worker_threads";
import type { RequestFailure } from "../base/errors.ts";
import type { Uses } from "../node/parts.ts";
import type { Job } from "./job.ts";
import { itemsOf, Outbox } from "./outbox.ts";
import type { Batch, Order, Ready, Report, Setup, VerbOutline } from "./protocol.ts";

type Needs = Uses<"clock" | "hooks" | "scope">;

/** A thread is given about this much work ahead: enough to hide the hop. The rest waits on the node. */
const MAX_BACKLOG_MS = 10;
/** What a job counts for in a thread's load, however quick it is and while it only awaits. */
const JOB_MS = 0.05;

/** How a thread is run. */
export interface ThreadOptions {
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
}

/** The node's end of one worker, from its start to its end. */
export class Thread {
  readonly jobs: Map<number, Job> = new Map();
  /** Resolves to its verbs, or rejects with the reason why its module did not load. */
  readonly ready: Promise<readonly VerbOutline[]>;
  readonly #parts: Needs;
  readonly #options: ThreadOptions;
  readonly #owner: ThreadOwner;
  readonly #worker: Worker;
  readonly #outbox: Outbox<Order>;
  readonly #loading = Promise.withResolvers<readonly VerbOutline[]>();
  readonly #startTimer: ReturnType<typeof setTimeout>;
  #watch: ReturnType<typeof setInterval> | undefined;
  #ended: Promise<unknown> | undefined;
  /** The jobs that it has not got through yet: how many, their likely cost, and its last progress. */
  readonly #backlog = { count: 0, ms: 0, since: 0 };
  #heardAt = -Infinity;
  #lastId = 0;

  constructor(parts: Needs, options: ThreadOptions, owner: ThreadOwner) {
    const { url, setup, startMs } = options;
    this.#parts = parts;
    this.#options = options;
    this.#owner = owner;
    this.ready = this.#loading.promise;
    this.#worker = new Worker(url, { workerData: { internode: setup } });
    this.#outbox = new Outbox(this.#worker);
    this.#worker.on("message", (message) => parts.scope.run(() => this.#hear(message)));
    this.#worker.on("error", (error) => this.#die(error));
    this.#worker.on("exit", (code) => {
      const when = this.#watch === undefined ? " before serve had registered its verbs" : "";
      this.#die(new Error(`The worker exited with code ${code}${when}`));
    });
    this.#startTimer = setTimeout(
      () => this.#die(new Error(`serve had not registered its verbs after ${startMs} ms`)),
      startMs,
    );
  }

  get alive(): boolean {
    return this.#ended === undefined;
  }

  /** How busy it is at `now`, in real time; `Infinity` if it has no room. */
  load(now: number): number {
    const { count, ms, since } = this.#backlog;
    // A message of a quick verb may turn out slow, which shows only as silence.
    const backlogMs = count === 0 ? 0 : Math.max(ms, now - since);
    if (backlogMs >= MAX_BACKLOG_MS || this.jobs.size >= this.#options.concurrency) return Infinity;
    return backlogMs + JOB_MS * this.jobs.size;
  }

  run(job: Job): void {
    const { clock, hooks: { interceptors, inboundSink } } = this.#parts;
    const { delivery: { verbId, from, deadline, extras }, payload: { bytes, version } } = job;
    const id = ++this.#lastId;
    this.jobs.set(id, job);
    if (this.#backlog.count++ === 0) {
      Object.assign(this.#backlog, { ms: 0, since: performance.now() });
    }
    this.#backlog.ms += job.backlogMs = job.cost.ms ?? MAX_BACKLOG_MS;
    job.onAbort = () => this.abort(id, job.signal.reason);
    // An interceptor or a filter may look at the bytes again, and the first may call `next` twice.
    const packed = this.#outbox.pack(bytes, interceptors.handle.length + inboundSink.size === 0);
    // Cloning a view would clone all of the buffer behind it.
    const headers = extras?.headers &&
      new Map(Array.from(extras.headers, ([key, value]) => [key, this.#outbox.pack(value, false)]));
    const leftMs = deadline - clock.now();
    const forwards = job.forward !== undefined;
    this.#outbox.add(["run", id, verbId, packed, version, from, leftMs, headers, forwards]);
  }

  /** Aborts the signal of a job's handler. */
  abort(id: number, { reason, message }: RequestFailure): void {
    if (this.#ended === undefined) this.#outbox.add(["abort", id, reason, message]);
  }

  /** Ends the thread, whatever it is doing. */
  end(): Promise<unknown> {
    clearTimeout(this.#startTimer);
    clearInterval(this.#watch);
    this.#loading.reject(new Error("The workers were closed"));
    return this.#ended ??= Promise.resolve().then(() => this.#worker.terminate());
  }

  #hear(message: Partial<Ready & Batch> | undefined): void {
    if (this.#ended !== undefined) return;
    // The port is open to the module and to the runtime's tools too.
    if (message?.sentAt !== undefined) this.#take(message as Batch);
    else if (message?.verbs !== undefined && this.#watch === undefined) {
      clearTimeout(this.#startTimer);
      this.#watch = setInterval(() => this.#checkStuck(), this.#options.setup.stuckMs / 4);
      this.#loading.resolve(message.verbs);
    }
  }

  #take(batch: Batch): void {
    for (const report of itemsOf<Report>(batch)) {
      const [kind, id, busyMs] = report;
      const job = this.jobs.get(id)!;
      if (busyMs !== undefined) job.cost.observe(busyMs);
      if (job.backlogMs !== undefined && kind !== "forward" && kind !== "unforwardable") {
        this.#backlog.count--;
        this.#backlog.ms -= job.backlogMs;
        job.backlogMs = undefined;
      }
      if (!job.hear(report, this.#options.setup.versions.max)) continue;
      job.onAbort = undefined;
      this.jobs.delete(id);
    }
    this.#backlog.since = performance.now();
    this.#heardAt = this.#parts.clock.now();
    this.#owner.onProgress();
  }

  /** While a thread is silent, any of its jobs may be what holds up the others. */
  #checkStuck(): void {
    const { stuckMs } = this.#options.setup;
    const limit = this.#parts.clock.now() - stuckMs;
    const late = [...this.jobs.values()].filter(({ delivery }) => delivery.deadline < limit);
    const stuck = late.length === this.jobs.size
      ? late[0]
      : late.find(({ backlogMs, delivery }) =>
        backlogMs === undefined && this.#heardAt > delivery.deadline
      );
    if (stuck === undefined) return;
    const { name } = stuck.delivery.verb!;
    this.#die(new Error(`The worker is stuck: ${name} is over ${stuckMs} ms past its deadline`));
  }

  #die(cause: unknown): void {
    if (this.#ended !== undefined) return;
    this.#loading.reject(cause);
    this.end();
    if (this.#watch !== undefined) this.#parts.scope.run(() => this.#owner.onDeath(this, cause));
  }
}
