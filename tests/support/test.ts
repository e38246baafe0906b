import { enableAssertions } from "../../lib/base/assert.ts";
import { RUNTIME } from "../../lib/base/runtime.ts";

/** Tests on real sockets also run on Node and Bun. One that cannot has `{ ignore: !ON_DENO }`. */
export const ON_DENO = RUNTIME === "deno";

/** Far more than any test takes, so that only one that hangs meets it. */
const TIMEOUT_MS = 120_000;

type Body = (context: Deno.TestContext) => void | Promise<void>;
type Options = Omit<Deno.TestDefinition, "name" | "fn">;

/** The invariants that the library has found broken since the last test ended. */
const broken: Error[] = [];
enableAssertions((error) => broken.push(error));

let prefix = "";

/** Puts `text` before the name of each test that is defined from now on. */
export function prefixNames(text: string) {
  prefix = text;
}

/** `Deno.test` with a bound on its time. The test also fails if the library breaks an invariant. */
export function test(name: string, ...rest: [Body] | [Options, Body]) {
  const [options, body] = rest.length === 1 ? [{}, rest[0]] : rest;
  const fn: Body = async (context) => {
    try {
      await body(context);
    } catch (error) {
      throw broken.splice(0)[0] ?? error;
    }
    if (broken.length > 0) throw broken.splice(0)[0];
  };
  Deno.test({ name: prefix + name, timeout: TIMEOUT_MS, ...options, fn });
}
