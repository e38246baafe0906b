// `deno task test` divides the quick test files among four lanes, which run in parallel. A lane is
// one module that imports its share of the files. Otherwise Deno would give each file an isolate of
// its own, and loading the library into an isolate takes longer than most tests do.

import { readdirSync } from "node:fs";
import { pathOf, ROOT } from "../support/process.ts";
import {
  failOnStrayErrors,
  redirectTests,
  TIMEOUT_MS,
  watchForStrayErrors,
  withTimeout,
} from "../support/test.ts";

/** The folders of tests that have tasks of their own. */
const LEFT_OUT = /^(interop|network|package|release|runtimes)\b/;
const PERMISSIONS = ["read", "write", "net", "env", "run", "sys", "ffi", "import"] as const;

/** Defines the tests of the lane whose module has this URL. */
export async function defineLane(url: string) {
  const lanes = readdirSync(pathOf("tests/lanes")).filter((file) => /^\d\.ts$/.test(file)).sort();
  const lane = lanes.findIndex((file) => url.endsWith(`/${file}`));
  const files = readdirSync(pathOf("tests"), { recursive: true, encoding: "utf8" })
    .filter((file) => file.endsWith("_test.ts") && !LEFT_OUT.test(file)).sort();
  await defineFiles(new URL("tests/", ROOT), files.filter((_, i) => i % lanes.length === lane));
}

/**
 * Defines the tests of `files`, each with its file's name before its own. A file that throws or
 * hangs while it loads becomes one failed test, and the other files still run.
 */
export async function defineFiles(folder: URL, files: string[], loadTimeoutMs = TIMEOUT_MS) {
  watchForStrayErrors();
  const tests: Deno.TestDefinition[] = [];
  for (const file of files) {
    redirectTests((test) => tests.push({ ...test, name: `${file}: ${test.name}` }));
    const load = () => withTimeout(loadTimeoutMs, () => import(new URL(file, folder).href));
    await failOnStrayErrors(load).catch((error) => {
      tests.push({ name: `${file}: the file loads`, fn: () => Promise.reject(error) });
      // Deno ends the module if the event loop goes idle while a top-level `await` is pending.
      setInterval(() => {}, TIMEOUT_MS);
    });
  }
  const isUnprivileged = ({ permissions }: Deno.TestDefinition) => permissions === "none";
  for (const test of tests) if (!isUnprivileged(test)) Deno.test(test);
  for (const test of tests) if (isUnprivileged(test)) Deno.test(revokingPermissions(test));
}

/**
 * Makes a test that revokes the lane's permissions for good, so such tests must run last. Deno's own
 * option `permissions` would do that for one test, but if that test has to be stopped in an endless
 * loop, Deno 2.9 panics afterwards and the results of every lane are lost.
 */
function revokingPermissions(test: Deno.TestDefinition): Deno.TestDefinition {
  return {
    ...test,
    permissions: undefined,
    fn(context) {
      for (const name of PERMISSIONS) Deno.permissions.revokeSync({ name });
      return test.fn(context);
    },
  };
}
