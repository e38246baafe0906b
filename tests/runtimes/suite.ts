// The project's own tests on real sockets, against the tarball, on one of the other runtimes.
// These are the files that call `live` or lie in tests/transport. For them to pass:
// - In `lib`, only files named `deno_*` may use `Deno`. No file there may use `using`,
//   `Promise.try` or `Uint8Array`'s hex and base64 methods, which Node 22 lacks. For hex, there is
//   `lib/base/hex.ts`.
// - Tests may use those features, and the parts of `Deno` that `tests/runtimes/shim.ts` implements.
//   A test that needs more takes the option `{ ignore: !ON_DENO }`.
// - `lib` has no top-level `await` and no `import.meta`, since it is built as CommonJS too. It
//   takes timers and clocks from `lib/base/real_time.ts`.
// - `deno task build` writes the npm package, and the fields of `package.json` that follow from
//   `deno.json`. The packages that tests use are its `devDependencies`.

import assert from "node:assert/strict";
import { run } from "../support/process.ts";
import { test } from "../support/test.ts";
import { portTests, SOCKET_TESTS } from "./port.ts";
import { ESBUILD, RUNTIMES } from "./tools.ts";

/** Defines a test for each file. Each runtime calls it from its own file, to run side by side. */
export async function defineSuite(name: keyof typeof RUNTIMES) {
  const library = await portTests();
  for (const file of SOCKET_TESTS) {
    test(`${file} passes on ${name}`, { timeout: 330_000 }, async () => {
      const script = `./tests/${file.replace(/ts$/, "js")}`;
      const args = name === "Bun" ? ["test", script] : ["--test-reporter=tap", script];
      const { code, stdout, stderr } = await run(RUNTIMES[name], args, {
        cwd: library,
        env: { ESBUILD },
        signal: AbortSignal.timeout(300_000),
      });
      assert.equal(code, 0, stdout + stderr);
      assert.match(stdout + stderr, /^# pass [1-9]|^ *[1-9]\d* pass/m, "no test ran");
    });
  }
}
