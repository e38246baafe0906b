// Tracks the nested calls of a handler: the calls that it makes with its context as `parent`.
//
// `RequestFailure.forwarded` may report `mayHaveRun: false` only if none of the handler's nested
// calls has run. So the calls are counted, and the counts are stored on the `AbortSignal` of the
// handler's context.

import { assertInvariant } from "./assert.ts";
import { isSignal } from "./brand.ts";

/**
 * The property under which the counts are stored, both on a handler's signal and on the errors of
 * its nested calls. The symbol is global, so that all copies of this package share it.
 */
const COUNTS = Symbol.for("@internode/messaging nested calls");

/** The state of the nested calls of one handler. */
interface NestedCallCounts {
  /** The number of calls that have not settled, and so may still run. */
  pending: number;
  /** Whether any call that has settled may have run. */
  ran: boolean;
}

/** Returns the signal of `parent` if `parent` is a handler's context, and otherwise `undefined`. */
export function parentSignalOf(parent: unknown): AbortSignal | undefined {
  const signal = (parent as { signal?: unknown } | undefined)?.signal;
  return isSignal(signal) ? signal : undefined;
}

/**
 * Starts to count a nested call of the handler whose signal is `parent`. Returns a function that
 * must be called exactly once, when the call has ended.
 */
export function beginNestedCall(
  parent: AbortSignal,
): (mayHaveRun: boolean, error?: unknown) => void {
  const counts = countsOf(parent) ?? attach(parent, { pending: 0, ran: false });
  counts.pending++;
  return (mayHaveRun, error) => {
    counts.pending--;
    assertInvariant(counts.pending >= 0, "a nested call ends only once");
    counts.ran ||= mayHaveRun;
    if (hasNotRun(error)) attach(error, counts);
  };
}

/**
 * Counts a nested call until `outcome` settles, and then records the result of `mayHaveRun`. The
 * returned promise settles in the same way as `outcome`.
 */
export function tallyCall<T>(
  parent: AbortSignal,
  outcome: Promise<T>,
  mayHaveRun: () => boolean,
): Promise<T> {
  const end = beginNestedCall(parent);
  // This uses `await` and not `then`, because on Bun only `await` lets a failure get its caller's
  // stack. See `caller_stack.ts`.
  return (async (): Promise<T> => {
    let failure: unknown;
    try {
      return await outcome;
    } catch (error) {
      throw failure = error;
    } finally {
      end(mayHaveRun(), failure);
    }
  })();
}

/** Whether `error` has `mayHaveRun: false`, meaning that its call certainly did not run. */
export function hasNotRun(error: unknown): error is object {
  return (error as { mayHaveRun?: unknown } | undefined)?.mayHaveRun === false;
}

/**
 * Whether any nested call of a handler may have run, or is still pending. `holder` is either the
 * handler's signal or the error of one of its nested calls.
 */
export function anyCallMayRun(holder: object | undefined): boolean {
  const counts = holder && countsOf(holder);
  return counts !== undefined && (counts.ran || counts.pending > 0);
}

function countsOf(holder: object): NestedCallCounts | undefined {
  return Reflect.get(holder, COUNTS);
}

function attach(holder: object, counts: NestedCallCounts): NestedCallCounts {
  Reflect.defineProperty(holder, COUNTS, { value: counts, configurable: true });
  return counts;
}
