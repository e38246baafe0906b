import { AsyncResource } from "node:async_hooks";
import { OLD_NODE } from "./runtime.ts";

interface ContextSwitch {
  getAsyncContext(): unknown;
  setAsyncContext(context: unknown): void;
}

/**
 * Returns Deno's internal functions for switching the async context, if they exist. They take a few
 * nanoseconds, whereas Deno's `AsyncResource` takes 300 nanoseconds. They are not a public API, so
 * the library also works without them.
 */
function nativeSwitch(): ContextSwitch | undefined {
  const deno = (globalThis as { Deno?: { internal?: symbol } }).Deno;
  const core = deno?.internal && Reflect.get(deno, deno.internal)?.core;
  return core?.getAsyncContext && core.setAsyncContext ? core : undefined;
}

const NATIVE = nativeSwitch();

/**
 * A snapshot of the `AsyncLocalStorage` context, taken when the scope is constructed.
 *
 * The library's loops and timers serve many requests. Each would normally inherit the context of
 * whichever request happened to start it, and leak that context into the others. So each service
 * takes a snapshot when it is created (`Parts.scope`), and runs its loops, its timers and the
 * application's handlers and listeners in that context. A callback that belongs to one call, as in
 * `sendWithCallback`, runs in a snapshot that was taken at that call.
 */
export class Scope {
  readonly #context: unknown = NATIVE ? NATIVE.getAsyncContext() : new AsyncResource("internode");

  /**
   * Calls `work(a, b)` in the captured context. Changes that `work` makes to the context are not
   * visible to any other call.
   */
  run<R, A = void, B = void>(work: (a: A, b: B) => R, a?: A, b?: B): R {
    if (NATIVE === undefined) return this.#runInResource(work, a!, b!);
    const outer = NATIVE.getAsyncContext();
    NATIVE.setAsyncContext(this.#context);
    try {
      return work(a!, b!);
    } finally {
      NATIVE.setAsyncContext(outer);
    }
  }

  #runInResource<R, A, B>(work: (a: A, b: B) => R, a: A, b: B): R {
    // Before Node 24, `enterWith` modifies the resource itself. So each call gets a new object that
    // inherits from the resource, and the change stays on that object.
    const resource: AsyncResource = OLD_NODE ? Object.create(this.#context!) : this.#context;
    return resource.runInAsyncScope(work, undefined, a, b);
  }
}
