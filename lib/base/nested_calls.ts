// `RequestFailure.forwarded` may say that nothing has run only if that holds for every call that the
// handler has made. So the calls that have one `parent` are tallied, on that context's signal.

import { isSignal } from "./brand.ts";

/** The key of the tally, on a handler's signal and on the failures of its calls. All copies of the package share it. */
const TALLY = Symbol.for("@internode/messaging nested calls");

/** What has become of the calls that one handler has made. */
interface NestedCallCounts {
  /** How many have not settled. They may yet run. */
  pending: number;
  /** Whether one that has settled may have run. */
  ran: boolean;
}

/** The signal of a handler's context, if `parent` is one. */
export function parentSignalOf(parent: unknown): AbortSignal | undefined {
  const signal = (parent as { signal?: unknown } | undefined)?.signal;
  return isSignal(signal) ? signal : undefined;
}

/** Counts a call against the signal of its `parent`. The function that it returns ends the call, once. */
export function beginNestedCall(
  parent: AbortSignal,
): (mayHaveRun: boolean, error?: unknown) => void {
  const tally = tallyOf(parent) ?? attach(parent, { pending: 0, ran: false });
  tally.pending++;
  return (mayHaveRun, error) => {
    tally.pending--;
    tally.ran ||= mayHaveRun;
    if (hasNotRun(error)) attach(error, tally);
  };
}

/** Counts a call until `outcome` settles, and then asks `mayHaveRun`. The result settles as `outcome` does. */
export function tallyCall<T>(
  parent: AbortSignal,
  outcome: Promise<T>,
  mayHaveRun: () => boolean,
): Promise<T> {
  const end = beginNestedCall(parent);
  // On Bun, only `await` lets a failure find the stack of its caller.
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

/** Whether an error says that its call has surely not run. */
export function hasNotRun(error: unknown): error is object {
  return (error as { mayHaveRun?: unknown } | undefined)?.mayHaveRun === false;
}

/** Whether any call of a handler may have run, or may yet. It takes the handler's signal, or one of the failures. */
export function anyCallMayRun(holder: object | undefined): boolean {
  const tally = holder && tallyOf(holder);
  return tally !== undefined && (tally.ran || tally.pending > 0);
}

function tallyOf(holder: object): NestedCallCounts | undefined {
  return Reflect.get(holder, TALLY);
}

function attach(holder: object, tally: NestedCallCounts): NestedCallCounts {
  Reflect.defineProperty(holder, TALLY, { value: tally, configurable: true });
  return tally;
}
