// Starts a pool of worker threads for a service. `startWorkersOn` below creates and connects the
// objects that run on the main thread. `mod.ts` introduces the folder.

import { availableParallelism } from "node:os";
import {
  checkDuration,
  checkInteger,
  checkKeys,
  checkOptional,
  invalid,
  MAX_TIMEOUT_MS,
} from "../base/check.ts";
import { internalsOf } from "../service/internals.ts";
import type { MessagingService } from "../service/messaging_service.ts";
import { type CloseOptions, graceOf } from "../service/shutdown.ts";
import { type Platform, workerThreads } from "./platform.ts";
import { WorkerPool } from "./pool.ts";
import { proxyVerbFor } from "./proxy_verb.ts";
import { ThreadSupervisor } from "./thread_supervisor.ts";

/** The options of {@link startWorkers}. */
export interface WorkersOptions {
  /**
   * How many threads run the module. Default: one fewer than the number of cores, and at least 1.
   */
  threads?: number;
  /**
   * How many messages one thread may hold at once, including those whose handlers await. Default:
   * 128.
   */
  concurrency?: number;
  /** A request that would wait longer than this for a thread is refused. Default: no limit. */
  maxWaitMs?: number;
  /**
   * The name of the workers' stage in the metrics. Default: `"workers"`, followed by a number if
   * that name is taken.
   */
  stage?: string;
  /**
   * A thread is replaced once it holds a message this long past the deadline. A thread that is busy
   * computing is kept until that is true of all the messages that it holds. Default: 10,000.
   */
  stuckMs?: number;
  /** How long a thread may take to load and register its verbs. Default: 30,000. */
  startMs?: number;
}

/**
 * Worker threads that handle verbs for a service. They end when the service shuts down, unless they
 * are closed first.
 */
export interface Workers extends AsyncDisposable {
  /** The name of the workers' stage in the service's metrics. */
  readonly stage: string;
  /** How many threads are ready to take work now. */
  readonly threads: number;
  /** How many threads have been replaced. */
  readonly restarts: number;
  /** Removes the workers' handlers, lets work finish as `shutdown` does, and ends the threads. */
  close(options?: CloseOptions): Promise<void>;
}

/**
 * Runs the module at `url` on worker threads, which then handle the verbs that the module registers
 * with `serve`. Resolves once every thread is ready. If a thread fails to start, this rejects with
 * an error whose `cause` is that failure.
 */
export function startWorkers(
  service: MessagingService,
  url: URL | string,
  options: WorkersOptions = {},
): Promise<Workers> {
  return startWorkersOn(workerThreads(), service, url, options);
}

/**
 * Does what `startWorkers` does, with threads from the given platform. Tests use it for virtual
 * time.
 */
export async function startWorkersOn(
  platform: Platform,
  service: MessagingService,
  url: URL | string,
  options: WorkersOptions,
): Promise<Workers> {
  const { parts, inbound: { dispatcher, router } } = internalsOf(service);
  const { threads, concurrency, stuckMs, startMs } = resolve(options);
  if (!URL.canParse(url)) {
    invalid("The module", 'a URL, such as new URL("./worker.ts", import.meta.url)', url);
  }
  if (parts.local.stopping) throw new Error("The service is shut down; make a new one");
  let name = options.stage ?? "workers";
  for (let n = 2; dispatcher.stages.has(name); n++) {
    if (options.stage !== undefined) invalid("stage", "a name that no other stage has", name);
    name = `workers ${n}`;
  }

  const { versions, limits: { maxMessageBytes } } = parts.settings;
  const setup = { versions, maxMessageBytes, stuckMs };
  const supervisor = new ThreadSupervisor(parts, {
    platform,
    url: new URL(url),
    setup,
    concurrency,
    startMs,
  });
  const pool = new WorkerPool(
    supervisor,
    dispatcher.addStage(name, { concurrency: threads * concurrency, maxWaitMs: options.maxWaitMs }),
    platform.clock,
  );
  const removers: (() => void)[] = [];
  let closing: Promise<void> | undefined;
  const close = async (options: CloseOptions = {}): Promise<void> => {
    pool.limitGracePeriod(graceOf(options));
    for (const remove of removers.splice(0)) remove();
    await (closing ??= pool.close().then(() => {
      dispatcher.stages.delete(name);
      dispatcher.closeHooks.delete(closeNow);
    }));
  };
  const closeNow = (): Promise<void> => close({ graceful: false });
  dispatcher.closeHooks.add(closeNow);

  try {
    const verbs = await parts.scope.run(() => supervisor.start(threads));
    if (closing !== undefined) throw new Error("The service is shut down; make a new one");
    for (const outline of verbs) {
      const verb = parts.verbs.use(proxyVerbFor(outline, name));
      removers.push(router.register(verb, () => {}, { handOff: pool.handOff() }));
    }
  } catch (error) {
    await closeNow();
    throw error;
  }
  return {
    stage: name,
    get threads(): number {
      return supervisor.ready.size;
    },
    get restarts(): number {
      return supervisor.restarts;
    },
    close,
    [Symbol.asyncDispose]: (): Promise<void> => close(),
  };
}

/** Validates the options, and fills in their defaults. */
function resolve(options: WorkersOptions): Required<Omit<WorkersOptions, "stage" | "maxWaitMs">> {
  const keys = ["threads", "concurrency", "maxWaitMs", "stage", "stuckMs", "startMs"];
  checkKeys("The options object", options, keys);
  checkOptional("stage", options.stage, "string");
  if (options.maxWaitMs !== undefined) checkDuration("maxWaitMs", options.maxWaitMs);
  const { threads = Math.max(1, availableParallelism() - 1), concurrency = 128 } = options;
  return {
    threads: checkInteger("threads", threads, 1, 1024),
    concurrency: checkInteger("concurrency", concurrency, 1),
    stuckMs: checkInteger("stuckMs", options.stuckMs ?? 10_000, 1, MAX_TIMEOUT_MS),
    startMs: checkInteger("startMs", options.startMs ?? 30_000, 1, MAX_TIMEOUT_MS),
  };
}
