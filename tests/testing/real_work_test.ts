import assert from "node:assert/strict";
import { stat } from "node:fs";
import { setImmediate, setTimeout as realSleep } from "node:timers/promises";
import { VirtualClock } from "../../lib/testing/mod.ts";
import { failure, never, ONE, simulated, VirtualCluster, Work } from "../support/cluster.ts";
import { pathOf } from "../support/process.ts";
import { test } from "../support/test.ts";

const digest = () => crypto.subtle.digest("SHA-256", new Uint8Array(4 << 20));

/** Asks a handler that awaits `work`. */
function ask(work: (clock: VirtualClock) => Promise<unknown>) {
  const cluster = new VirtualCluster({});
  const { clock } = cluster.network;
  return clock.run(() =>
    cluster.run(async () => {
      const [a, b] = await cluster.pair();
      b.handle(Work, async () => (await work(clock), ONE));
      await a.request(Work, ONE, b.address);
      assert(clock.now() < 100, "virtual time went on");
    })
  );
}

const KINDS: Record<string, () => Promise<unknown>> = {
  "a hash": digest,
  "a timer": () => new Promise((resolve) => setTimeout(resolve, 20)),
  "turns of the event loop": () => setImmediate().then(() => setImmediate()),
  "a file": () => Deno.readFile(pathOf("deno.lock")),
  "node:fs": () => new Promise((resolve) => stat(pathOf("deno.lock"), resolve)),
};

for (const [name, work] of Object.entries(KINDS)) {
  test(`a handler that awaits ${name} is answered, declared or not`, async () => {
    await ask(work);
    await ask((clock) => clock.real(work));
  });
}

test("long real work must be declared", { permissions: "none" }, async () => {
  const stop = new AbortController();
  const endless = () => realSleep(100_000, 0, stop).catch(() => {});
  await assert.rejects(ask(endless), /clock\.real.*a real timer/).finally(() => stop.abort());
  await ask((clock) => clock.real(() => realSleep(1200)));
});

test("a watchdog is not taken for work, nor is another clock", async () => {
  const [clock, other] = [new VirtualClock(), new VirtualClock()];
  const count = async (clock: VirtualClock) => {
    for (let i = 0; i < 100; i++) await clock.sleep(1);
  };
  await Promise.all([clock.run(() => count(clock)), other.run(() => count(other))]);
  await clock.run(async () => {
    const watchdog = setTimeout(() => {}, 100_000);
    await count(clock).finally(() => clearTimeout(watchdog));
  });
});

test("real work ends in the order of its calls, at the same virtual time", async () => {
  const clock = new VirtualClock();
  const ended: unknown[] = [];
  const fail = () => Promise.reject("failed");
  const works = [() => realSleep(30, "slow"), fail, () => clock.real(() => "nested")];
  const note = (result: unknown) => ended.push([result, clock.now()]);
  await clock.run(() =>
    Promise.all([clock.sleep(1), ...works.map((work) => clock.real(work).then(note, note))])
  );
  assert.deepEqual(ended, [["slow", 0], ["failed", 0], ["nested", 0]]);
  assert.equal(await clock.real(() => "outside run"), "outside run");
  await assert.rejects(clock.run(() => clock.real(() => clock.sleep(1), 20)), /virtual time\?/);
});

simulated("a handler that waits for nothing real still times out", async (cluster) => {
  const [a, b] = await cluster.pair();
  const gate = Promise.withResolvers<Uint8Array>();
  b.handle(Work, () => digest().then(() => Promise.race([never(), gate.promise])));
  await failure(a.request(Work, ONE, b.address), "TIMEOUT");
  gate.resolve(ONE);
});
