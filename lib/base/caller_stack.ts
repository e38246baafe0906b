// Gives a failure the stack of the code that awaits it.
//
// A failure is made in a timer or a read loop, whose stack says nothing of the call. Capturing a
// stack at every call would cost more than the call itself. But the engines can list the async
// functions that wait for a promise, so the stack is captured again when the call has failed.
//
// V8 finds those functions through any chain of promises, so a call that succeeds pays nothing.
// Bun finds them only through `await`, so there each call runs inside one async function.

import { RequestFailure } from "./errors.ts";
import { RUNTIME } from "./runtime.ts";

const NEEDS_AWAIT = RUNTIME === "bun";

/** The failures that have a caller's stack. One of them may go on to abort other calls. */
const traced = new WeakSet<Error>();

/** Whether the library has made `error` for a call. The application's errors keep their own stacks. */
function isOwnFailure(error: unknown): error is Error {
  if (error instanceof RequestFailure) return error.peer !== undefined;
  return error instanceof Error && error.name === "QuorumFailure";
}

/** Gives a failure the present stack, unless it has a caller's already. Call it in an async function. */
export function retrace<T>(error: T): T {
  if (isOwnFailure(error) && !traced.has(error) && Object.isExtensible(error)) {
    Error.captureStackTrace(error, retrace);
    traced.add(error);
  }
  return error;
}

/** A promise that rejects with `error`. To fail a call, resolve its {@link traceable} promise with this. */
export async function tracedRejection(error: unknown): Promise<never> {
  // The promise that is resolved with this one starts to follow it a microtask later.
  await undefined;
  await undefined;
  throw NEEDS_AWAIT ? error : retrace(error);
}

/** The promise to give a caller, for one that fails by way of {@link tracedRejection}. */
export function traceable<T>(promise: Promise<T>): Promise<T> {
  return NEEDS_AWAIT ? awaited(promise) : promise;
}

async function awaited<T>(promise: Promise<T>): Promise<T> {
  try {
    return await promise;
  } catch (error) {
    throw retrace(error);
  }
}

/** Like `Promise.withResolvers`, for a promise whose failure gets the stack of the code that awaits it. */
export function tracedResolvers<T>(): PromiseWithResolvers<T> {
  const { promise, resolve } = Promise.withResolvers<T>();
  let settled = false;
  return {
    promise: traceable(promise),
    resolve(value: T | PromiseLike<T>): void {
      settled = true;
      resolve(value);
    },
    reject(error: unknown): void {
      if (!settled) resolve(tracedRejection(error));
      settled = true;
    },
  };
}

/**
 * Returns what an async generator calls in place of {@link retrace}. Bun cannot find who awaits a
 * generator, so there the failure gets the stack of the call that is making the generator.
 */
export function generatorTracer(): <T>(error: T) => T {
  if (!NEEDS_AWAIT) return retrace;
  const site = new Error();
  return (error) => {
    if (!isOwnFailure(error)) return error;
    const frames = site.stack?.replace(/^.*/, "") ?? "";
    Reflect.set(error, "stack", `${error.name}: ${error.message}${frames}`);
    return error;
  };
}
