// `deno task test` deals the quick test files out to four lanes, which run side by side. Deno would
// give each file an isolate of its own, and loading the library into it takes longer than most tests.

import { readdirSync } from "node:fs";
import { pathOf, ROOT } from "../support/process.ts";
import { prefixNames } from "../support/test.ts";

/** These have tasks of their own. */
const LEFT_OUT = /^(interop|network|package|release|runtimes)\b/;
/** The other files of this folder. */
const LANES = readdirSync(pathOf("tests/lanes")).filter((file) => file !== "lane.ts").sort();

const FILES = readdirSync(pathOf("tests"), { recursive: true, encoding: "utf8" })
  .filter((file) => file.endsWith("_test.ts") && !LEFT_OUT.test(file)).sort();

/** Defines the tests of the files that fall to the lane whose module has this URL. */
export async function defineLane(url: string) {
  const lane = LANES.findIndex((file) => url.endsWith(`/${file}`));
  for (const file of FILES.filter((_, index) => index % LANES.length === lane)) {
    prefixNames(`${file}: `);
    await import(new URL(`tests/${file}`, ROOT).href);
  }
}
