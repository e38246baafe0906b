// Gives a failed call's error the stack trace of the application code that awaits the call.
//
// The error is created in a timer or a read loop, whose stack says nothing about the caller.
// Capturing a stack at the start of every call would cost more than the call itself. However,
// JavaScript engines can list the async functions that are waiting for a promise, so the stack is
// captured again after the call has failed.
//
// V8 finds those functions through any chain of promises, so a call that succeeds costs nothing
// extra. Bun finds them only through `await`, so on Bun each call is wrapped in an async function.

import { RequestFailure } from "./errors.ts";
import { RUNTIME } from "./runtime.ts";

const NEEDS_AWAIT = RUNTIME === "bun";

/**
 * The errors that have already been given a caller's stack. An error can be used as the abort
 * reason of other calls, and must then keep its first stack.
 */
const traced = new WeakSet<Error>();

/**
 * Whether the library created `error` for a failed call. Errors that the application created keep
 * their own stacks.
 */
function isOwnFailure(error: unknown): error is Error {
  if (error instanceof RequestFailure) return error.peer !== undefined;
  return error instanceof Error && error.name === "QuorumFailure";
}

/**
 * Replaces the stack of an error that the library created with the current async stack, unless that
 * has been done before. Must be called inside an async function.
 */
export function retrace<T>(error: T): T {
  if (isOwnFailure(error) && !traced.has(error) && Object.isExtensible(error)) {
    Error.captureStackTrace(error, retrace);
    traced.add(error);
  }
  return error;
}

/**
 * Returns a promise that rejects with `error`. To fail a call, resolve the promise that was passed
 * to {@link traceable} with this result; the error then gets the caller's stack.
 */
export async function tracedRejection(error: unknown): Promise<never> {
  // The call's promise starts to follow this one only a microtask after being resolved with it.
  // Wait for that, or the engine could not find the functions that await the call.
  await undefined;
  await undefined;
  throw NEEDS_AWAIT ? error : retrace(error);
}

/**
 * Returns the promise to hand to the application, given an inner promise that fails through
 * {@link tracedRejection}. Only Bun needs a wrapper.
 */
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

/**
 * Like `Promise.withResolvers`, except that a rejection gets the stack of the code that awaits the
 * promise.
 */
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
 * Returns the function that an async generator should call instead of {@link retrace}. Bun cannot
 * find the code that awaits a generator, so on Bun the error gets the stack of the call that
 * created the generator, which is captured here.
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
