import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { clearTimeout, realNow, setTimeout } from "../base/real_time.ts";
import { messageOf } from "../base/text.ts";
import type { Uses } from "../node/parts.ts";
import type { VerbOutline } from "./protocol.ts";
import { Thread, type ThreadOptions, type ThreadOwner } from "./thread.ts";

type Needs = Uses<"clock" | "hooks" | "scope" | "events">;

const MIN_BACKOFF_MS = 50;
const MAX_BACKOFF_MS = 5_000;
/** An idle thread that dies within this time is taken for a module that cannot run. */
const HEALTHY_MS = 10_000;

/** Keeps a number of threads running one module, and replaces those that die. */
export class ThreadSupervisor implements ThreadOwner {
  /** The threads that take work, each with the time at which it became ready. */
  readonly ready: Map<Thread, { since: number; backoffMs: number }> = new Map();
  /** Called when a thread may have gained or lost room. */
  onProgress: () => void = () => {};
  /** Called when a thread has stopped running, so that `ended` may have become true. */
  onStopped: () => void = () => {};
  /** How many threads have been replaced. */
  restarts = 0;
  readonly #parts: Needs;
  readonly #options: ThreadOptions;
  /** Those that are loading or ending too. */
  readonly #all = new Set<Thread>();
  readonly #timers = new Set<ReturnType<typeof setTimeout>>();
  #verbs: string | undefined;
  #retired = false;

  constructor(parts: Needs, options: ThreadOptions) {
    this.#parts = parts;
    this.#options = options;
  }

  /** Resolves to the module's verbs once all the threads are ready. */
  async start(count: number): Promise<readonly VerbOutline[]> {
    const starts = Array.from({ length: count }, () => this.#add(MIN_BACKOFF_MS));
    // If one fails the others are about to, and ending a thread just then can crash Node 26.
    await Promise.allSettled(starts);
    return (await Promise.all(starts))[0];
  }

  /** Whether every thread has stopped running. */
  get ended(): boolean {
    return [...this.#all].every((thread) => thread.ended);
  }

  /** Ends every thread, and fails their jobs with `failure`. */
  end(failure: RequestFailure): void {
    this.#retired = true;
    for (const timer of this.#timers) clearTimeout(timer);
    for (const thread of this.ready.keys()) fail(thread, failure);
    this.ready.clear();
    for (const thread of this.#all) thread.end();
  }

  onDeath(thread: Thread, cause: unknown): void {
    const life = this.ready.get(thread);
    if (life === undefined) return;
    // The cause stays on this node, like any exception.
    const failure = new RequestFailure(
      RequestFailureReason.UNKNOWN,
      "the handler's worker has ended; see the peer's handlerError event",
      { cause },
    );
    if (thread.jobs.size === 0) this.#parts.events.report("handler", failure);
    fail(thread, failure);
    this.ready.delete(thread);
    // A message may be what ended it, and a longer wait would only cost the others their thread.
    const sound = thread.used || realNow() - life.since > HEALTHY_MS;
    this.#replace(sound ? MIN_BACKOFF_MS : life.backoffMs);
    this.onProgress();
  }

  /** `backoffMs` is the wait before this thread's replacement, should it die young. */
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

  #replace(delayMs: number): void {
    if (this.#retired) return;
    const nextMs = Math.min(2 * delayMs, MAX_BACKOFF_MS);
    const timer = setTimeout(() => {
      this.#timers.delete(timer);
      this.#add(nextMs).then(() => this.restarts++, (error) => {
        if (!this.#retired) this.#parts.events.report("handler", error);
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
