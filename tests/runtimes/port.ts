// Puts the tests beside the tarball's JavaScript, where Node and Bun can run them.

import { cpSync, readdirSync } from "node:fs";
import config from "../../deno.json" with { type: "json" };
import { pathOf } from "../support/process.ts";
import { type App, installApp } from "./app.ts";
import { forOtherRuntimes } from "./rewrite.ts";
import { ESBUILD, must } from "./tools.ts";

/** These need the JVM, git or namespaces, or are about Deno itself. */
const LEFT_OUT = /^(interop|network|package|release|soak)(\/|$)/;

const SOURCES = readdirSync(pathOf("tests"), { recursive: true, encoding: "utf8" })
  .filter((file) => file.endsWith(".ts") && !LEFT_OUT.test(file)).sort();

/** The test files that use real sockets, relative to `tests`. */
export const SOCKET_TESTS = SOURCES.filter((file) =>
  file.endsWith("_test.ts") && !file.startsWith("runtimes/") &&
  (file.startsWith("transport/") || /\blive\(/.test(Deno.readTextFileSync(pathOf(`tests/${file}`))))
);

/** An app whose library has a `tests` folder of JavaScript. */
export async function portTests(): Promise<App> {
  const packages = Object.values<string>(config.imports).filter((from) => from.startsWith("npm:"));
  const app = await installApp(...packages.map((from) => from.slice("npm:".length)));
  const tests = `${app.library}/tests`;
  cpSync(pathOf("tests"), tests, {
    recursive: true,
    filter: (path) => !LEFT_OUT.test(path.slice(pathOf("tests/").length)),
  });
  await must(tests, ESBUILD, ...SOURCES, "--outdir=.", "--outbase=.", "--target=node22");
  for (const file of SOURCES) {
    const path = `${tests}/${file.replace(/ts$/, "js")}`;
    const source = await Deno.readTextFile(path);
    const shim = `${tests}/runtimes/shim.js`;
    if (path !== shim && file !== "runtimes/rewrite.ts") {
      await Deno.writeTextFile(path, forOtherRuntimes(source, shim));
    }
  }
  return app;
}
