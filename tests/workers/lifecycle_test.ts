// How workers start, die and end.

import assert from "node:assert/strict";
import { setImmediate } from "node:timers/promises";
import { RUNTIME } from "../../lib/base/runtime.ts";
import { startWorkers } from "../../lib/workers/mod.ts";
import { assertIdle, failure, live, outcome } from "../support/cluster.ts";
import { pathOf, run } from "../support/process.ts";
import { ON_DENO, test } from "../support/test.ts";
import { filesOf, rig, until, WORKER } from "./rig.ts";
import { Do, Double, Stamp } from "./verbs.ts";

live("a worker that dies fails only its own requests, and is replaced", async (cluster) => {
  const { b, workers, ask, begin, errors } = await rig(cluster, { threads: 2 });
  const survivor = await begin("block");
  const victim = await begin("hang");
  await failure(ask("exit"), "UNKNOWN", /worker has ended/);
  assert((await failure(victim.reply, "UNKNOWN", /worker has ended/)).mayHaveRun);
  assert.match(errors()[0].cause.message, /exited with code 3/);
  const replacement = await ask("id");
  survivor.release();
  assert.notEqual(await survivor.reply, replacement);
  assert.deepEqual([workers.threads, workers.restarts], [2, 1]);
  assertIdle(b);
});

live("an idle worker's death is reported, and work waits out the backoff", async (cluster) => {
  const { b, workers, ask, files, errors, stage } = await rig(cluster);
  const at: number[] = [];
  b.on("handlerError", () => at.push(performance.now()));
  files.write("fault", "throw");
  await ask("crashLater");
  await until(() => errors().length === 1);
  assert.match(errors()[0].cause.message, /a stray exception/);
  const waiting = ask("id", { timeoutMs: 60_000 });
  await until(() => errors().length === 4);
  files.write("fault", "fewer");
  assert.match(errors()[3].message, /did not start: .*no such model/);
  await until(() => /other verbs/.test(errors().at(-1)!.message));
  assert(at[4] - at[3] >= 390, `${at}`);
  assert.deepEqual([workers.threads, stage().queued], [0, 1]);
  files.write("fault");
  await waiting;
});

for (const act of ["spin", "hang"]) {
  live(`a worker that is stuck in "${act}" is ended and replaced`, async (cluster) => {
    const { b, workers, ask, begin, files, errors } = await rig(cluster, { stuckMs: 200 });
    const first = await ask("id");
    if (act === "hang") await ask("beat");
    await failure(
      (await begin(act, { timeoutMs: 300 }, act === "spin" ? "beat" : act)).reply,
      "TIMEOUT",
    );
    await until(() => workers.restarts === 1);
    assert.match(errors()[0].cause.message, /stuck: DO is over 200 ms past its deadline/);
    assert.notEqual(await ask("id"), first);
    await files.stilled();
    assertIdle(b);
  });
}

live("a slow handler that is within its deadline is not stuck", async (cluster) => {
  const { workers, ask, begin } = await rig(cluster, { stuckMs: 10 });
  const { reply, release } = await begin("block");
  await failure(ask("id", { timeoutMs: 200 }), "TIMEOUT");
  release();
  await reply;
  assert.equal(workers.restarts, 0);
});

live(
  "a late message does not end the handler with a longer timeout that delays it",
  async (cluster) => {
    const { ask, begin } = await rig(cluster, { stuckMs: 100 });
    const waiting = await begin("wait", { timeoutMs: 1000 });
    const { reply, release } = await begin("block", { timeoutMs: 60_000 });
    await failure(waiting.reply, "TIMEOUT");
    await failure(ask("id", { timeoutMs: 400 }), "TIMEOUT");
    waiting.release();
    release();
    assert.equal(typeof await reply, "number");
  },
);

for (const what of ["service", "workers"]) {
  live(`a graceful close of the ${what} finishes the work, and ends the threads`, async (c) => {
    const { b, workers, ask, begin, files, stage } = await rig(c, { concurrency: 1 });
    await ask("beat");
    await until(() => files.read("beat"));
    const { reply, release } = await begin("block");
    const queued = ask("id");
    await until(() => stage().queued === 1);
    const closed = what === "service" ? b.shutdown() : workers[Symbol.asyncDispose]();
    if (what === "workers") await failure(ask("id"), "UNKNOWN_VERB");
    release();
    assert.equal(await reply, await queued);
    await closed;
    await files.stilled();
    assert.deepEqual([workers.threads, b.metrics().stages], [0, []]);
  });

  live(`an abrupt close of the ${what} fails the work, and aborts its signals`, async (c) => {
    const { b, workers, ask, begin, files, stage } = await rig(c, { concurrency: 2 });
    await ask("beat");
    await until(() => files.read("beat"));
    const running = [await begin("abortable"), await begin("hang")];
    const queued = failure(ask("id"), "CLOSED");
    await until(() => stage().queued === 1);
    await (what === "service" ? b.shutdown({ timeoutMs: 1 }) : workers.close({ graceful: false }));
    assert.equal(workers.threads, 0);
    for (const { reply } of running) assert((await failure(reply, "CLOSED")).mayHaveRun);
    assert.equal((await queued).mayHaveRun, false);
    await files.stilled();
    assert.equal(files.read("abortable gate"), "CLOSED");
    assertIdle(b);
  });
}

live("a module that does not start rejects with the cause, and leaves nothing", async (cluster) => {
  const [node, files] = [await cluster.node(), filesOf(cluster)];
  const refused = async (url: URL, cause: RegExp, startMs?: number) => {
    const error = await startWorkers(node, url, { threads: 2, startMs }).catch((error) => error);
    assert.match(error.message, /did not start/);
    assert.match(error.cause.message, cause);
    assert.deepEqual(node.metrics().stages, []);
  };
  // Under `deno test`, it is the type check that misses the file.
  await refused(new URL("./missing.ts", WORKER), /missing|Type checking failed/);
  const faults = {
    "throw": /no such model/,
    "no serve": /before serve/,
    "no verbs": /no verb/,
    "twice": /has a handler already/,
  };
  for (const [fault, cause] of Object.entries(faults)) {
    files.write("fault", fault);
    await refused(WORKER, cause);
  }
  files.write("fault", "hang");
  await refused(WORKER, /after 500 ms/, 500);
});

live("a verb that has a handler already rejects the start, and frees the others", async (c) => {
  const node = await c.node();
  const remove = node.handle(Stamp, (said) => said);
  await assert.rejects(startWorkers(node, WORKER, { threads: 1 }), /has a handler already/);
  await failure(node.request(Do, { act: "id" }, node.address), "UNKNOWN_VERB");
  remove();
  const workers = await startWorkers(node, WORKER.href, { threads: 1, stage: "maths" });
  assert.equal(await node.request(Double, 2, node.address), 4);
  await assert.rejects(startWorkers(node, WORKER, { stage: "maths" }), /no other stage/);
  await workers.close();
});

live("startWorkers checks its arguments, and stops with its service", async (cluster) => {
  const node = await cluster.node();
  await assert.rejects(startWorkers({} as never, WORKER), /a MessagingService/);
  await assert.rejects(startWorkers(node, "./worker"), /must be a URL/);
  await assert.rejects(startWorkers(node, WORKER, { threads: 0 }), /threads must be/);
  await assert.rejects(startWorkers(node, WORKER, { thread: 1 } as never), /no key "thread"/);
  const starting = assert.rejects(startWorkers(node, WORKER, { threads: 1 }), /closed|shut down/);
  await node.shutdown();
  await starting;
  await assert.rejects(startWorkers(node, WORKER), /shut down/);
});

live("requests that end their threads do not lengthen the wait for the next", async (cluster) => {
  const { ask, workers, errors } = await rig(cluster);
  let began = 0;
  for (let deaths = 1; deaths <= 8; deaths++) {
    began = performance.now();
    await outcome(ask(deaths % 2 ? "strayRejection" : "exit", { timeoutMs: 60_000 }));
    await until(() => workers.restarts === deaths);
  }
  // A wait that doubled would by now be this long.
  assert(performance.now() - began < 5000);
  assert.match(errors()[0].cause.message, /nobody awaits this/);
  await ask("id");
});

/** Holds the node's own thread. */
const pause = (ms: number) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);

live("a pause of the node's own thread is not blamed on a worker", async (cluster) => {
  const { ask, begin, workers, stage, errors } = await rig(cluster, { stuckMs: 400 });
  const first = await ask("id");
  // One ends during the pause, and the other only when the node has told it of its deadline.
  const waiting = await begin("wait", { timeoutMs: 500 });
  const abortable = await begin("abortable", { timeoutMs: 500 });
  const settled = Promise.allSettled([waiting.reply, abortable.reply]);
  await setImmediate();
  waiting.release();
  pause(1200);
  await settled;
  await until(() => stage().running === 0);
  assert.deepEqual([await ask("id"), workers.restarts], [first, 0]);
  assert.deepEqual(errors().filter(({ message }) => /worker has ended/.test(message)), []);
});

live("a pause of the node's own thread does not count toward startMs", async (cluster) => {
  const node = await cluster.node();
  filesOf(cluster);
  const starting = startWorkers(node, WORKER, { threads: 1, startMs: 3000 });
  await setImmediate();
  pause(3100);
  await (await starting).close();
});

live("a forced shutdown does not wait for a call of the runtime", async (cluster) => {
  const { b, begin, files } = await rig(cluster);
  const { reply, release } = await begin("native");
  await b.shutdown({ graceful: false });
  assert(!files.has("native done"));
  await failure(reply, "CLOSED");
  release();
  await until(() => files.has("native done"));
});

// Bun has no limit on its heap.
test("a worker that runs out of heap leaves its node", { ignore: RUNTIME === "bun" }, async () => {
  const limit = "--max-old-space-size=64";
  const script = pathOf("tests/workers/small_heap.ts");
  const { stdout, stderr } = await (ON_DENO
    ? run(Deno.execPath(), ["run", "-A", `--v8-flags=${limit}`, script])
    : run(Deno.execPath(), ["run", script], { env: { NODE_OPTIONS: limit } }));
  assert.equal(stdout, "UNKNOWN number\n".repeat(2), stderr);
});
