// A handler on a worker behaves as one on the node does.

import assert from "node:assert/strict";
import { json, Message, type RequestFailure } from "../../mod.ts";
import { EncodedPayload, serve } from "../../lib/workers/mod.ts";
import {
  assertBytes,
  assertIdle,
  failure,
  live,
  MiB,
  randomBytes,
  times,
  Urgent,
} from "../support/cluster.ts";
import { printed } from "../cli/support.ts";
import { rig, until } from "./rig.ts";
import { Do, Double, Keep, Reverse, Stamp, Tell } from "./verbs.ts";

for (const duplex of [true, false]) {
  live(`workers answer payloads of every size, with duplex ${duplex}`, async (cluster) => {
    const { a, b } = await rig(cluster, { threads: 2 });
    const sizes = [0, 1, 2048, 2049, 8192, 70_000, 3 * MiB, ...times(1000, (i) => i)];
    await Promise.all(sizes.map(async (size) => {
      const block = randomBytes(size);
      assertBytes(await a.request(Reverse, block, b.address), block.toReversed());
    }));
    assertIdle(b);
  }, { duplex });
}

live("a worker's handler has its context, and the node can still call the verb", async (c) => {
  const { a, b, ask } = await rig(c);
  const options = { headers: { tenant: "ü" }, timeoutMs: 5000 };
  const [from, header, leftMs] = await ask("context", options) as [string, string, number];
  assert.deepEqual([from, header], [a.address, "ü"]);
  assert(leftMs > 0 && leftMs <= 5001, `${leftMs}`);
  a.handle(Double, (n) => -n);
  assert.equal(await b.request(Double, 2, a.address), -2);
  assert.equal(await b.request(Double, 2, b.address), 4);
});

live("a worker takes one-way verbs, and noReply sends nothing", async (cluster) => {
  const { a, b, ask, command, files, errors } = await rig(cluster);
  const replies: string[] = [];
  b.outboundSink.add(({ verb }) => (replies.push(verb.name), true));
  a.notify(Tell, command("bigint"), b.address);
  await until(() => files.has("bigint"));
  await failure(ask("noReply", { timeoutMs: 300 }), "TIMEOUT");
  await ask("id");
  assert.deepEqual([files.has("noReply"), replies.length, errors()], [true, 1, []]);
});

live("a worker's RequestFailure reaches the caller, and other errors stay", async (cluster) => {
  const { b, ask, errors } = await rig(cluster);
  const { code, details } = await failure(ask("refuse"), "OVERLOADED", /busy/);
  assert.deepEqual([code, details], ["Q", { n: 1 }]);
  assert.equal((await failure(ask("nested"), "UNKNOWN")).code, undefined);
  assert.equal((await failure(ask("badDetails"), "OVERLOADED")).details, undefined);
  assert.match(errors().at(-1)!.message, /must be a JSON value/);

  assert.doesNotMatch((await failure(ask("reject"), "UNKNOWN")).message, /secret/);
  const { source, verb, error } = b.seen.handlerError.at(-1)!;
  assert(error instanceof RangeError);
  assert.deepEqual(
    [source, verb, error.message, error.cause, Reflect.get(error, "errno")],
    ["handler", "DO", "secret", "why", 5],
  );
  assert.match(error.stack!, /worker\.[tj]s/);
});

live("a codec that fails on a worker fails that message as on the node", async (cluster) => {
  const { a, b, ask } = await rig(cluster, {}, { limits: { maxMessageBytes: MiB } });
  const bad = a.request(Double, "two" as never, b.address);
  assert.equal((await failure(bad, "SERIALIZATION", /not a number/)).mayHaveRun, false);
  assert.equal(b.dropped("SERIALIZATION"), 1);
  assert((await failure(ask("bigint"), "SERIALIZATION", /could not be encoded/)).mayHaveRun);
  await failure(ask("huge"), "TOO_LARGE");
  assert.deepEqual(b.seen.handlerError.map(({ source }) => source), ["codec", "codec"]);
  assertIdle(b);
});

live("a worker's codecs read and write each peer's version", async (cluster) => {
  const { a, b } = await rig(cluster);
  const old = await cluster.node({ acceptVersions: { max: 12 } });
  assert.equal(await a.request(Stamp, "v", b.address), "v 13 13");
  assert.equal(await old.request(Stamp, "v", b.address), "v 12 12");
});

live("a worker's verb is forwarded, in the version of its target", async (cluster) => {
  const { a, b } = await rig(cluster);
  const old = await cluster.node({ acceptVersions: { max: 12 } });
  old.handle(Stamp, (said) => said);
  const replies: unknown[] = [];
  a.sendWriteWithCallback(
    Message.out(Stamp, "v", { params: { forwardTo: [{ address: old.address }] } }),
    b.address,
    {
      onResponse: ({ payload }) => void replies.push(payload),
      onFailure: (...why) => void replies.push(why),
    },
    false,
  );
  await until(() => replies.length === 2);
  assert.deepEqual(replies.sort(), ["v 13 12 12", "v 13 13"]);
});

live("interceptors and filters guard a worker's verbs", async (cluster) => {
  const { a, b, ask, files } = await rig(cluster);
  b.inboundSink.add(({ verb }) => verb.id !== Double.id);
  await failure(a.request(Double, 1, b.address, { timeoutMs: 200 }), "TIMEOUT");
  await until(() => b.dropped("FILTERED") === 1);
  b.intercept({
    async handle({ payload }, next) {
      const { act } = (payload as EncodedPayload).decode(Do.codec);
      if (act === "exit") throw new Error("denied");
      if (act === "hang") return new EncodedPayload(new TextEncoder().encode('"kept"'), 13);
      if (act === "spin") return "not encoded";
      const reply = await next() as EncodedPayload;
      assert.equal(typeof reply.decode(json()), "number");
      return reply;
    },
  });
  await failure(ask("exit"), "UNKNOWN");
  assert.equal(await ask("hang"), "kept");
  await failure(ask("spin"), "SERIALIZATION");
  await ask("id");
  assert.deepEqual(["exit", "hang", "spin", "id"].filter(files.has), ["id"]);
});

live("an interceptor may hold messages, and pass a large one on twice", async (cluster) => {
  const { a, b } = await rig(cluster, { concurrency: 4 });
  b.intercept({ handle: (_, next) => Promise.resolve().then(next).then(next) });
  await Promise.all(times(12, async (i) => {
    const block = randomBytes(i % 2 ? MiB : 10, i);
    assertBytes(await a.request(Reverse, block, b.address), block.toReversed());
  }));
});

live("a busy thread holds up neither its node nor the other thread", async (cluster) => {
  const { a, b, ask, begin } = await rig(cluster, { threads: 2 });
  const { reply, release } = await begin("block");
  assert.equal(await a.request(Urgent, "ping", b.address), "ping");
  const others = new Set(await Promise.all(times(20, () => ask("id"))));
  release();
  assert.deepEqual([others.size, others.has(await reply)], [1, false]);
});

live("handlers that await share the threads evenly, up to their concurrency", async (cluster) => {
  const { ask, begin, files, stage } = await rig(cluster, { threads: 2, concurrency: 3 });
  const { reply } = await begin("wait");
  const replies = [reply, ...times(7, () => ask("wait"))];
  await until(() => stage().running === 6 && stage().queued === 2);
  files.write("wait gate");
  const ids = (await Promise.all(replies)).slice(0, 6);
  assert.equal(ids.filter((id) => id === ids[0]).length, 3);
});

live("work waits on the node, where it expires or is cancelled", async (cluster) => {
  const { b, ask, begin, files, stage } = await rig(cluster);
  const { reply, release } = await begin("block");
  const abort = new AbortController();
  const cancelled = assert.rejects(ask("id", { signal: abort.signal }));
  await until(() => stage().queued === 1);
  abort.abort();
  await Promise.all([cancelled, failure(ask("id", { timeoutMs: 200 }), "TIMEOUT")]);
  await until(() => b.dropped("TIMEOUT") === 1 && b.dropped("ABORTED") === 1);
  release();
  await reply;
  assert(!files.has("id"));
  assertIdle(b);
});

live("when a quick verb turns slow, no more is handed over, and nothing runs late", async (c) => {
  const { a, b, ask, files, stage } = await rig(c);
  for (let i = 0; i < 50; i++) await a.request(Do, { act: "id" }, b.address);
  // These two cross in one hop, so the second expires in the thread.
  const [reply, late] = [ask("block"), ask("id", { timeoutMs: 300 })];
  await failure(late, "TIMEOUT");
  const behind = times(10, () => ask("context"));
  await until(() => stage().queued >= 9);
  await failure(ask("id", { timeoutMs: 100 }), "TIMEOUT");
  files.write("block gate");
  await Promise.all([reply, ...behind]);
  await until(() => b.dropped("TIMEOUT") === 2);
  assert(!files.has("id"));
});

live("a cancel and a deadline abort the signal on the worker, with no error", async (cluster) => {
  const { b, begin, files, stage, errors } = await rig(cluster);
  const abort = new AbortController();
  await begin("abortable", { signal: abort.signal }, "cancelled");
  abort.abort();
  await until(() => stage().running === 0);
  assert.deepEqual([files.read("cancelled gate"), errors()], ["CLOSED", []]);
  const { reply } = await begin("abortable", { timeoutMs: 300 }, "expired");
  await reply.catch((error: RequestFailure) => assert.equal(error.reason, "TIMEOUT"));
  await until(() => stage().running === 0);
  assert.equal(files.read("expired gate"), "TIMEOUT");
  assertIdle(b);
});

live("serve throws outside a worker", () => {
  assert.throws(() => serve(() => {}), /a module that startWorkers runs/);
  return Promise.resolve();
});

live("a worker releases pooled bytes when its handler has ended", async (cluster) => {
  const { a, b } = await rig(cluster);
  for (const [size, awaits] of [[100, 0], [100_000, 1], [100_000, 0], [100, 1], [1, 0]]) {
    assert.deepEqual(await a.request(Keep, new Uint8Array(size).fill(awaits), b.address), [
      size,
      0,
    ]);
  }
});

live("no handler on a worker sees another request's async context", async (cluster) => {
  const { ask } = await rig(cluster);
  const as = (user: string) => ask("user", { headers: { user } });
  for (let i = 0; i < 20; i++) assert.deepEqual([await as("a"), await as("")], ["a", "nobody"]);
  // These cross in one hop.
  assert.deepEqual(await Promise.all(["a", "", "b", ""].map(as)), ["a", "nobody", "b", "nobody"]);
});

live("the node ignores what a worker's module posts", async (cluster) => {
  const { ask, errors } = await rig(cluster);
  assert.deepEqual([await ask("post"), await ask("post"), errors()], ["posted", "posted", []]);
});

live("an error too deep to copy fails its own request alone", async (cluster) => {
  const { ask, errors, workers } = await rig(cluster);
  for (const act of ["deepField", "deepValue"]) {
    for (const links of ["10", "1000", "3000", "10000", "100000"]) {
      const failed = failure(ask(act, { headers: { links } }), "UNKNOWN", /handler threw/);
      await Promise.all([failed, ask("id")]);
    }
  }
  assert.deepEqual(errors().slice(0, 5).map((error) => Reflect.get(error, "row")), [
    7,
    7,
    7,
    7,
    7,
  ]);
  assert.deepEqual([errors().length, workers.restarts], [10, 0]);
});

live("the command line takes the formats of a worker's verb from its codecs", async (cluster) => {
  const { b } = await rig(cluster);
  assert.equal(await printed(["call", b.address, "DOUBLE", "21"]), "42");
  assert.match(await printed(["call", b.address, "REVERSE", "4142"]), /42 ?41/);
});

live("a worker's handler may decline, unless an earlier attempt has run", async (cluster) => {
  const { b, ask } = await rig(cluster);
  const { mayHaveRun, code } = await failure(ask("decline"), "OVERLOADED", /not now/);
  assert.deepEqual([mayHaveRun, code], [false, "Q"]);
  assert((await failure(ask("refuse"), "OVERLOADED")).mayHaveRun);
  b.intercept({ handle: (_, next) => next().catch(next) });
  assert.equal((await failure(ask("decline"), "OVERLOADED")).mayHaveRun, false);
  assert((await failure(ask("declineSecond"), "OVERLOADED")).mayHaveRun);
});

live("a retry that no worker begins does not hide that the handler has run", async (cluster) => {
  const { b, workers, begin } = await rig(cluster);
  b.intercept({ handle: (_, next) => next().catch(next) });
  const { reply } = await begin("abortable");
  await workers.close({ graceful: false });
  assert((await failure(reply, "CLOSED")).mayHaveRun);
});
