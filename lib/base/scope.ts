import { AsyncResource } from "node:async_hooks";
import process from "node:process";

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

/** Before Node 24, `enterWith` changes the resource itself, so one cannot be used twice. */
const STICKY = parseInt(process.versions.node) < 24;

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
    let resource = this.#context as AsyncResource;
    if (STICKY) resource = resource.runInAsyncScope(newResource);
    return resource.runInAsyncScope(work, undefined, a, b);
  }
}

function newResource(): AsyncResource {
  return new AsyncResource("internode");
}
