// `test` is `Deno.test` with three additions: a time limit, a check of the library's invariants, and
// protection for the tests that follow. Left alone, Deno cancels all the remaining tests of a module
// after one uncaught error or unhandled rejection.

import { enableAssertions } from "../../lib/base/assert.ts";
import { RUNTIME } from "../../lib/base/runtime.ts";

/** Tests on real sockets also run on Node and Bun. One that cannot has `{ ignore: !ON_DENO }`. */
export const ON_DENO = RUNTIME === "deno";

/** Far more than any test takes, so that only a test that hangs reaches it. */
export const TIMEOUT_MS = 120_000;

type Body = (context: Deno.TestContext) => void | Promise<void>;
type Options = Omit<Deno.TestDefinition, "name" | "fn">;

/** Errors that no test has thrown or reported yet: broken invariants and uncaught errors. */
const strayErrors: unknown[] = [];
let watching = false;

/**
 * Starts to collect stray errors. This does not happen on import, because benchmarks and child
 * processes import this module too, and must neither pay for assertions nor survive an error.
 */
export function watchForStrayErrors() {
  if (watching) return;
  watching = true;
  enableAssertions((error) => strayErrors.push(error));
  // The test runners of Node and Bun already carry on after an uncaught error.
  if (!ON_DENO) return;
  const collect = (event: ErrorEvent | PromiseRejectionEvent) => {
    // A test that expects the error has called `preventDefault` from a capturing listener.
    if (event.defaultPrevented) return;
    event.preventDefault();
    const cause = "reason" in event ? event.reason : event.error;
    strayErrors.push(new Error("Nothing caught an error", { cause }));
  };
  addEventListener("error", collect);
  addEventListener("unhandledrejection", collect);
  // Errors that came between tests, or during a test that timed out, fail the module at its end.
  addEventListener("beforeunload", () => {
    removeEventListener("error", collect);
    if (strayErrors.length > 0) throw new AggregateError(strayErrors, "No test reported these");
  });
}

/** Runs `work`, and throws the first stray error that came meanwhile, or else its own error. */
export async function failOnStrayErrors(work: () => unknown) {
  const earlier = strayErrors.length;
  const thrown: unknown[] = [];
  try {
    await work();
  } catch (error) {
    thrown.push(error);
  }
  // A stray error comes first, since it is the likely cause of the other.
  const errors = [...strayErrors.splice(earlier), ...thrown];
  if (errors.length > 0) throw errors[0];
}

/** Runs `work`, and rejects if it has not settled after `timeoutMs`. */
export async function withTimeout(timeoutMs: number, work: () => unknown) {
  const { promise, reject } = Promise.withResolvers<never>();
  const timer = setTimeout(() => reject(new Error(`Timed out after ${timeoutMs} ms`)), timeoutMs);
  try {
    await Promise.race([promise, work()]);
  } finally {
    clearTimeout(timer);
  }
}

/** Gives a test to the runtime, when its file is run alone and not in a lane. */
function register(definition: Deno.TestDefinition) {
  const { permissions, timeout = TIMEOUT_MS, fn } = definition;
  if (permissions === undefined) return Deno.test(definition);
  // When Deno 2.9 times out a test that has its own permissions, it does not restore the module's
  // permissions, and it panics at the next such test. So our timer fires before Deno's does.
  Deno.test({
    ...definition,
    timeout: 2 * timeout,
    fn: (context) => withTimeout(timeout, () => fn(context)),
  });
}

let define = register;

/** Hands each test that is defined from now on to `receiver`, in place of the runtime. */
export function redirectTests(receiver: (definition: Deno.TestDefinition) => void) {
  define = receiver;
}

/** Defines a test. It also fails if the library breaks an invariant, or an error goes uncaught. */
export function test(name: string, ...rest: [Body] | [Options, Body]) {
  const [options, body] = rest.length === 1 ? [{}, rest[0]] : rest;
  watchForStrayErrors();
  const fn: Body = (context) => failOnStrayErrors(() => body(context));
  define({ name, timeout: TIMEOUT_MS, ...options, fn });
}
