// The package under `require`, Jest and Vitest, fake timers and node:cluster.

import assert from "node:assert/strict";
import { ENTRIES, installApp } from "../runtimes/app.ts";
import { FAKE_TIMERS, JEST, must, RUNTIMES, VITEST } from "../runtimes/tools.ts";
import { test } from "../support/test.ts";
import { WORKERS_OUTPUT, writeWorkersExample } from "../workers/example.ts";
import { EXCHANGE, EXCHANGED, IMPORTS, program } from "./programs.ts";
import { assertExchanges, NODE, quietly, writeFiles } from "./support.ts";

const { folder } = await installApp();
const NODES = [NODE, RUNTIMES["the newest Node"]];
/** Makes Node behave as it did before 22.12, when `require` could not load an ES module. */
const NO_ESM = "--no-experimental-require-module";

test("require gives the same copy as import", async () => {
  writeFiles(folder, {
    "main.cjs": program("cjs"),
    "same.cjs": `import("@internode/messaging").then(({ MessagingService }) =>
      console.log(MessagingService === require("@internode/messaging").MessagingService));`,
  });
  for (const runtime of Object.values(RUNTIMES)) {
    await assertExchanges(folder, runtime, "main.cjs");
    assert.equal(await quietly(folder, runtime, "same.cjs"), "true\n");
  }
});

test("the CommonJS build works, and has every name of every entry point", async () => {
  writeFiles(folder, { "main.cjs": program("cjs") });
  await assertExchanges(folder, NODE, NO_ESM, "main.cjs");
  for (const entry of ENTRIES.filter((entry) => !entry.endsWith("/cli"))) {
    const names = `Object.keys(require("${entry}")).sort().join()`;
    const expected = `${Object.keys(await import(entry)).sort()}\n`;
    assert.equal(await quietly(folder, NODE, NO_ESM, "--print", names), expected);
  }
});

test("each worker of node:cluster is a node of its own, with a port of its own", async () => {
  writeFiles(folder, {
    "cluster.mjs": `import cluster from "node:cluster";
      import { defineVerb, MessagingService, none, text } from "@internode/messaging";
      const Who = defineVerb({ id: 1000, name: "WHO", request: none, response: text });
      const service = new MessagingService({ port: 0 });
      if (cluster.isPrimary) {
        const workers = [cluster.fork(), cluster.fork()];
        const started = workers.map((worker) => new Promise((end) => worker.once("message", end)));
        for (const address of await Promise.all(started)) {
          console.log(await service.request(Who, undefined, address));
        }
        await service.shutdown();
        for (const worker of workers) worker.kill();
      } else {
        service.handle(Who, () => String(cluster.worker.id));
        await service.listen();
        process.send(service.address);
      }`,
  });
  for (const runtime of Object.values(RUNTIMES)) {
    assert.equal(await quietly(folder, runtime, "cluster.mjs"), "1\n2\n");
  }
});

/** Tests for Jest and Vitest alike. `fakes` is the runner's object that installs fake timers. */
function userTests(format: keyof typeof IMPORTS, fakes: string): string {
  const testing = format === "esm"
    ? 'import { MemoryNetwork } from "@internode/messaging/testing";'
    : 'const { MemoryNetwork } = require("@internode/messaging/testing");';
  return `${IMPORTS[format]}${testing}${EXCHANGE}
    const Slow = defineVerb({ id: 1000, name: "SLOW", request: cbor(), response: cbor() });
    for (const timers of ["useRealTimers", "useFakeTimers"]) {
      test("sockets, " + timers, async () => {
        ${fakes}[timers]();
        expect(await exchange()).toBe('${EXCHANGED}');
      }, 60_000);

      test("a deadline passes in real time, " + timers, async () => {
        ${fakes}[timers]();
        const node = new MessagingService({ port: 0 });
        node.handle(Slow, () => new Promise(() => {}));
        await node.listen();
        const reply = node.request(Slow, 1, node.address, { timeoutMs: 50 });
        await expect(reply).rejects.toMatchObject({ reason: "TIMEOUT" });
        await node.shutdown({ graceful: false });
      }, 60_000);

      test("virtual time, " + timers, async () => {
        ${fakes}[timers]();
        const network = new MemoryNetwork();
        await network.clock.run(async () => {
          const node = new MessagingService(network.host("127.0.1.1"));
          node.handle(Slow, () => network.clock.sleep(20_000));
          await node.listen();
          await expect(node.request(Slow, 1, node.address)).rejects.toMatchObject({ reason: "TIMEOUT" });
          await node.shutdown();
        });
      }, 60_000);
    }`;
}

test("a user's tests pass under Jest, as it comes and with fake timers from the start", async () => {
  writeFiles(folder, { "jest.test.cjs": userTests("cjs", "jest") });
  for (const node of NODES) {
    for (const fakeTimers of [{}, { enableGlobally: true }]) {
      const config = JSON.stringify({ fakeTimers, testMatch: ["**/jest.test.cjs"] });
      const { stderr } = await must(folder, node, JEST, "--config", config);
      assert.match(stderr, /Tests: +6 passed, 6 total/);
      assert.doesNotMatch(stderr, /did not exit/);
    }
  }
});

test("a user's tests pass under Vitest", async () => {
  writeFiles(folder, { "vitest.test.js": userTests("esm", "vi") });
  const { stdout } = await must(folder, NODE, VITEST, "run", "--globals", "vitest.test.js");
  assert.match(stdout, /Tests +6 passed \(6\)/);
});

for (const when of ["before", "after"]) {
  test(`sockets and workers run with fake timers installed ${when} the import`, async () => {
    await writeWorkersExample(folder, "js");
    const early = when === "after" ? ENTRIES.map((entry) => `await import("${entry}");`) : [];
    writeFiles(folder, {
      "main.mjs": program("esm"),
      // The runtimes' own sockets need the real `nextTick` and `queueMicrotask`.
      "faked.mjs": `import { createRequire } from "node:module";
        ${early.join("")}
        createRequire(import.meta.url)("${FAKE_TIMERS}")
          .install({ toNotFake: ["nextTick", "queueMicrotask"] });
        await import(process.argv[2]);`,
    });
    for (const runtime of Object.values(RUNTIMES)) {
      await assertExchanges(folder, runtime, "faked.mjs", "./main.mjs");
      assert.equal(await quietly(folder, runtime, "faked.mjs", "./node.js"), WORKERS_OUTPUT);
    }
  });
}
