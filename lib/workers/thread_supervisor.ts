import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { clearTimeout, realNow, setTimeout } from "../base/real_time.ts";
import { messageOf } from "../base/text.ts";
import type { Uses } from "../node/parts.ts";
import type { VerbOutline } from "./protocol.ts";
import { Thread, type ThreadOptions, type ThreadOwner } from "./thread.ts";

type Needs = Uses<"clock" | "hooks" | "scope" | "events">;

/**
 * The delay before a dead thread is replaced. It doubles, up to the maximum, while threads keep
 * failing.
 */
const MIN_BACKOFF_MS = 50;
const MAX_BACKOFF_MS = 5_000;
/**
 * If a thread dies within this time without ever having had a job, its module is assumed to be
 * broken, and the backoff keeps growing.
 */
const HEALTHY_MS = 10_000;

/** Keeps a fixed number of worker threads running one module, and replaces those that die. */
export class ThreadSupervisor implements ThreadOwner {
  /**
   * The threads that can take work. Each has the time at which it became ready, and the delay
   * before its replacement if it dies early.
   */
  readonly ready: Map<Thread, { since: number; backoffMs: number }> = new Map();
  /** Called when a thread may have gained or lost room for jobs. */
  onProgress: () => void = () => {};
  /** Called when a thread has stopped running, so that `ended` may have become true. */
  onStopped: () => void = () => {};
  /** How many threads have been replaced. */
  restarts = 0;
  readonly #parts: Needs;
  readonly #options: ThreadOptions;
  /** All the threads, including those that are still loading or are ending. */
  readonly #all = new Set<Thread>();
  readonly #timers = new Set<ReturnType<typeof setTimeout>>();
  /** The first thread's verbs, as JSON. Every other thread must register the same verbs. */
  #verbs: string | undefined;
  #closed = false;

  constructor(parts: Needs, options: ThreadOptions) {
    this.#parts = parts;
    this.#options = options;
  }

  /** Starts `count` threads, and resolves to the module's verbs once all of them are ready. */
  async start(count: number): Promise<readonly VerbOutline[]> {
    const starts = Array.from({ length: count }, () => this.#add(MIN_BACKOFF_MS));
    // Wait for every thread, even after one has failed. The others are then about to fail too, and
    // terminating a thread at that moment can crash Node 26.
    await Promise.allSettled(starts);
    return (await Promise.all(starts))[0];
  }

  /** Whether every thread has stopped running. */
  get ended(): boolean {
    return [...this.#all].every((thread) => thread.ended);
  }

  /** Ends every thread, and fails their jobs with `failure`. */
  end(failure: RequestFailure): void {
    this.#closed = true;
    for (const timer of this.#timers) clearTimeout(timer);
    for (const thread of this.ready.keys()) fail(thread, failure);
    this.ready.clear();
    for (const thread of this.#all) thread.end();
  }

  onDeath(thread: Thread, cause: unknown): void {
    const record = this.ready.get(thread);
    if (record === undefined) return;
    // Like any handler's exception, the cause is reported on this node and is not sent to callers.
    const failure = new RequestFailure(
      RequestFailureReason.UNKNOWN,
      "the handler's worker has ended; see the peer's handlerError event",
      { cause },
    );
    if (thread.jobs.size === 0) this.#parts.events.report("handler", failure);
    fail(thread, failure);
    this.ready.delete(thread);
    // If the thread had a job, a message may have killed it, and the module may be fine. The
    // backoff is then reset, because a longer delay would only keep other messages waiting.
    const healthy = thread.used || realNow() - record.since > HEALTHY_MS;
    this.#replace(healthy ? MIN_BACKOFF_MS : record.backoffMs);
    this.onProgress();
  }

  /** Starts one thread. `backoffMs` is the delay before its replacement, if it dies early. */
  async #add(backoffMs: number): Promise<readonly VerbOutline[]> {
    for (const old of this.#all) if (old.ended) this.#all.delete(old);
    let thread: Thread | undefined;
    try {
      this.#all.add(thread = new Thread(this.#parts, this.#options, this));
      const verbs = await thread.ready;
      const signature = JSON.stringify(verbs.toSorted((a, b) => a.id - b.id));
      if (verbs.length === 0) throw new Error("serve has registered no verb");
      if ((this.#verbs ??= signature) !== signature) {
        throw new Error("it has registered other verbs than the first thread did");
      }
      if (!thread.alive) throw new Error("it ended as soon as it was ready");
      this.ready.set(thread, { since: realNow(), backoffMs });
      this.onProgress();
      return verbs;
    } catch (cause) {
      thread?.end();
      const { href } = this.#options.url;
      throw new Error(`The worker ${href} did not start: ${messageOf(cause)}`, { cause });
    }
  }

  /** Starts a new thread after `delayMs`, and retries with exponential backoff until one starts. */
  #replace(delayMs: number): void {
    if (this.#closed) return;
    const nextMs = Math.min(2 * delayMs, MAX_BACKOFF_MS);
    const timer = setTimeout(() => {
      this.#timers.delete(timer);
      this.#add(nextMs).then(() => this.restarts++, (error) => {
        if (!this.#closed) this.#parts.events.report("handler", error);
        this.#replace(nextMs);
      });
    }, delayMs);
    this.#timers.add(timer);
  }
}

function fail({ jobs }: Thread, failure: RequestFailure): void {
  for (const job of jobs.values()) job.outcome.reject(failure);
  jobs.clear();
}
