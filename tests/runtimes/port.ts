// Puts the tests beside the tarball's JavaScript, where Node and Bun can run them.

import { cpSync, readdirSync, symlinkSync } from "node:fs";
import manifest from "../../package.json" with { type: "json" };
import { pathOf } from "../support/process.ts";
import { installApp } from "./app.ts";
import { forOtherRuntimes } from "./rewrite.ts";
import { ESBUILD, must } from "./tools.ts";

/** These need the JVM, git or namespaces, or are about Deno itself. */
const LEFT_OUT = /^(interop|lanes|network|package|release|soak)(\/|$)/;

const SOURCES = readdirSync(pathOf("tests"), { recursive: true, encoding: "utf8" })
  .filter((file) => file.endsWith(".ts") && !LEFT_OUT.test(file)).sort();

/** The test files that use real sockets, relative to `tests`. */
export const SOCKET_TESTS = SOURCES.filter((file) =>
  file.endsWith("_test.ts") && !file.startsWith("runtimes/") &&
  (file.startsWith("transport/") || /\blive\(/.test(Deno.readTextFileSync(pathOf(`tests/${file}`))))
);

/** Installs the package, and returns the folder of its modules, laid out as a checkout is. */
export async function portTests(): Promise<string> {
  const packages = Object.entries(manifest.devDependencies).map((entry) => entry.join("@"));
  const root = `${(await installApp(...packages)).library}/dist/esm`;
  // The tests run the command line by its path in a checkout. The package has it at its root.
  symlinkSync("../../../../cli.js", `${root}/lib/cli/mod.js`);
  for (const path of ["README.md", "docs"]) symlinkSync(pathOf(path), `${root}/${path}`);
  const tests = `${root}/tests`;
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
  return root;
}
