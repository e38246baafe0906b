// Checks of the library's own invariants. They are off by default, so that a bug which a node
// could survive does not stop it, and the tests, the simulator and the fuzzer turn them on.
// Bad input from a peer or from the application is never a broken invariant: it gets an ordinary
// error.

/** Called with each broken invariant. The checks are off while this is unset. */
let onBroken: ((error: Error) => void) | undefined;

/**
 * Turns the checks on for the whole process. The library catches errors in many places, so a broken
 * invariant is given to `listener` instead of being thrown.
 */
export function enableAssertions(listener: (error: Error) => void): void {
  onBroken = listener;
}

/** Whether the checks are on. Test this first where a condition is costly to compute. */
export function assertionsEnabled(): boolean {
  return onBroken !== undefined;
}

/** Reports that `invariant`, a sentence which must always be true, is broken unless it `holds`. */
export function assertInvariant(holds: boolean, invariant: string): void {
  if (!holds) onBroken?.(new Error(`an invariant is broken: ${invariant}`));
}
