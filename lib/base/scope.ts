import { AsyncResource } from "node:async_hooks";
import { OLD_NODE } from "./runtime.ts";

interface ContextSwitch {
  getAsyncContext(): unknown;
  setAsyncContext(context: unknown): void;
}

/** Deno's own switch takes a few nanoseconds, where its `AsyncResource` takes 300. It is optional. */
function nativeSwitch(): ContextSwitch | undefined {
  const deno = (globalThis as { Deno?: { internal?: symbol } }).Deno;
  const core = deno?.internal && Reflect.get(deno, deno.internal)?.core;
  return core?.getAsyncContext && core.setAsyncContext ? core : undefined;
}

const NATIVE = nativeSwitch();

/**
 * The `AsyncLocalStorage` context of the moment that it was made. Loops and timers serve many
 * requests, so they run in one of these, and so does each call of the application's code.
 */
export class Scope {
  readonly #context: unknown = NATIVE ? NATIVE.getAsyncContext() : new AsyncResource("internode");

  /** Calls `work` in the context. What it changes there, no other call sees. */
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
    // There `enterWith` changes the resource itself, so each call gets an heir of it.
    const resource: AsyncResource = OLD_NODE ? Object.create(this.#context!) : this.#context;
    return resource.runInAsyncScope(work, undefined, a, b);
  }
}
