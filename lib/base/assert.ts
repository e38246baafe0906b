// Checks of the library's own invariants. The checks are off by default, and only the tests, the
// simulator and the fuzzer turn them on. A broken invariant is then reported to a listener. It is
// never thrown, so a check does not change what the library does next.
//
// Bad input from a peer or from the application is never a broken invariant: it gets an ordinary
// error.

/** Called with each broken invariant. The checks are off while this is unset. */
let onBroken: ((error: Error) => void) | undefined;

/**
 * Turns the checks on for the whole process. Each broken invariant is passed to `listener`, because
 * a thrown error could be swallowed by one of the library's many `catch` blocks.
 */
export function enableAssertions(listener: (error: Error) => void): void {
  onBroken = listener;
}

/** Whether the checks are on. Test this first where a condition is costly to compute. */
export function assertionsEnabled(): boolean {
  return onBroken !== undefined;
}

/**
 * If `condition` is false and the checks are on, reports a broken invariant to the listener.
 * `invariant` is a sentence that states what must always be true.
 */
export function assertInvariant(condition: boolean, invariant: string): void {
  if (!condition) onBroken?.(new Error(`an invariant is broken: ${invariant}`));
}
