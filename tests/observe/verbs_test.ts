// The contents of `metrics().verbs`, and the questions that an operator can answer with them.

import assert from "node:assert/strict";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import process from "node:process";
import {
  bytes,
  defineVerb,
  type MessagingService,
  prometheusText,
  RequestFailure,
  RequestFailureReason,
} from "../../mod.ts";
import {
  Echo,
  failure,
  never,
  Note,
  ONE,
  outcome,
  simulated,
  times,
  VirtualCluster,
  Work,
} from "../support/cluster.ts";
import { isInstalled, pathOf, run } from "../support/process.ts";
import { test } from "../support/test.ts";

const rowOf = (service: MessagingService, name: string) =>
  service.metrics().verbs.find((row) => row.name === name)!;

simulated("each message of a verb is counted under one outcome, at both ends", async (c) => {
  const [node, caller] = await c.pair();
  const acts = [
    () => ONE,
    () => assert.fail("a bug"),
    () => Promise.reject(RequestFailure.declined(RequestFailureReason.OVERLOADED)),
    () => "no bytes" as never,
    () => c.sleep(300).then(() => ONE),
  ];
  node.handle(Work, ([act]) => acts[act](), { concurrency: 1 });
  const ask = (act: number, options = {}) =>
    outcome(caller.request(Work, Uint8Array.of(act), node.address, options));
  for (const act of [0, 0, 1, 2, 3]) await ask(act);
  const controller = new AbortController();
  const slow = [
    ask(4, { timeoutMs: 200 }),
    ask(0, { timeoutMs: 100 }),
    ask(0, { signal: controller.signal }),
  ];
  await c.sleep(50);
  const { running, queued, limit } = rowOf(node, "WORK").handler!;
  assert.deepEqual([running, queued, limit, rowOf(caller, "WORK").caller!.pending], [1, 2, 1, 3]);
  controller.abort({ reason: "ABORTED" });
  await Promise.all([...slow, c.sleep(400)]);

  const [{ handler }, { caller: calls }] = [rowOf(node, "WORK"), rowOf(caller, "WORK")];
  const shared = { OK: 2, SERIALIZATION: 1, TIMEOUT: 2, ABORTED: 1 };
  assert.deepEqual(handler!.outcomes, { ...shared, ERROR: 1, DECLINED: 1 });
  assert.deepEqual(calls!.outcomes, { ...shared, UNKNOWN: 1, OVERLOADED: 1 });
  assert.deepEqual([handler!.running, handler!.queued, calls!.pending], [0, 0, 0]);
  const { count, sumMs, buckets } = handler!.durations;
  const within = (ms: number) => buckets.find(({ upToMs }) => upToMs === ms)!.count;
  assert.deepEqual([count, Math.round(sumMs), within(250), within(500), calls!.durations.count], [
    6,
    300,
    5,
    6,
    8,
  ]);
  const errors = node.seen.handlerError.map(({ source, verb }) => `${source} ${verb}`);
  assert.deepEqual([errors, node.metrics().declined], [["handler WORK", "codec WORK"], 1]);
}, { duplex: true });

simulated("a request that fails before it has left its interceptors is counted once", async (c) => {
  const [node, caller] = await c.pair();
  const acts: ((next: () => Promise<unknown>) => Promise<unknown>)[] = [
    never,
    never,
    () => Promise.reject(new Error("no token")),
    () => Promise.reject(RequestFailure.declined(RequestFailureReason.OVERLOADED)),
    (next) => next().then(() => assert.fail("a bad reply")),
  ];
  caller.intercept({ request: ({ payload }, next) => acts[(payload as Uint8Array)[0]](next) });
  const controller = new AbortController();
  const requests = acts.map((_, act) =>
    caller.request(Echo, Uint8Array.of(act), node.address, {
      timeoutMs: 200,
      signal: act === 1 ? controller.signal : undefined,
    })
  );
  controller.abort();
  await Promise.allSettled(requests);
  const { outcomes, pending, durations } = rowOf(caller, Echo.name).caller!;
  assert.deepEqual(outcomes, { OK: 1, TIMEOUT: 1, ABORTED: 1, UNKNOWN: 1, OVERLOADED: 1 });
  assert.deepEqual([pending, durations.count, durations.sumMs >= 200], [0, 5, true]);
});

simulated(
  "one-way messages are counted, and unknown verbs add no row to their receiver",
  async (c) => {
    const [node, sender] = await c.pair();
    node.handle(Note, () => {});
    sender.notify(Note, ONE, node.address);
    sender.notify(Note, "no bytes" as never, node.address);
    const Unknown = defineVerb({ id: 2000, name: "UNKNOWN_HERE", request: bytes, response: bytes });
    await failure(sender.request(Unknown, ONE, node.address), "UNKNOWN_VERB");
    assert.deepEqual(rowOf(sender, "NOTE").caller!.outcomes, { OK: 1, SERIALIZATION: 1 });
    assert.deepEqual(rowOf(node, "NOTE").handler!.outcomes, { OK: 1 });
    assert.deepEqual(node.metrics().verbs.map(({ name }) => name), [
      "ECHO_BYTES",
      "URGENT",
      "NOTE",
    ]);
  },
);

/** Three scrapes of a node and of its caller, a minute apart. `Work` is slow, and fails 1 time in 4. */
async function scrapes(): Promise<string[]> {
  const cluster = new VirtualCluster({});
  const texts: string[] = [];
  await cluster.network.clock.run(() =>
    cluster.run(async () => {
      const [node, caller] = await cluster.pair();
      node.handle(Work, ([i]) => node.sleep(300).then(() => i % 4 ? ONE : assert.fail()));
      for (let minute = 0; minute < 3; minute++) {
        await Promise.all(times(16, (i) =>
          outcome(caller.request(i < 8 ? Work : Echo, Uint8Array.of(i), node.address))));
        const lines = (service: MessagingService, role: string) =>
          prometheusText(service.metrics()).match(new RegExp(`^internode_${role}_.*`, "gm"))!;
        texts.push([...lines(node, "handler"), ...lines(caller, "caller")].join("\n"));
      }
    })
  );
  return texts;
}

test("the manual's queries name the slow verb, its share of errors and its 99th percentile", async () => {
  if (process.env.CI === undefined && !await isInstalled("promtool")) {
    return console.log("promtool is not installed, so its check is skipped");
  }
  const values = new Map<string, string[]>();
  for (const [, series, value] of (await scrapes()).join("\n").matchAll(/^(.*) (\S+)$/gm)) {
    values.set(series, [...values.get(series) ?? [], value]);
  }
  const manual = readFileSync(pathOf("docs/observability.md"), "utf8");
  const [slowest, errors, percentile] = manual.split("```promql\n")[1].split("\n");
  const expect = (expr: string, value: number) => ({
    expr: `round(${expr}, 0.05)`,
    eval_time: "2m",
    exp_samples: [{ labels: '{verb="WORK"}', value }],
  });
  const checks = ["handler", "caller"].flatMap((role) =>
    ([[slowest, 0.3], [errors, 0.25], [`topk(1, ${percentile})`, 0.5]] as const)
      .map(([query, value]) => expect(query.replaceAll("handler", role), value))
  );
  const input = Array.from(values, ([series, each]) => ({ series, values: each.join(" ") }));
  const folder = mkdtempSync(`${tmpdir()}/promql-`);
  const tests = [{ interval: "1m", input_series: input, promql_expr_test: checks }];
  writeFileSync(`${folder}/test.yml`, JSON.stringify({ tests }));
  const { code, stdout, stderr } = await run("promtool", ["test", "rules", `${folder}/test.yml`]);
  rmSync(folder, { recursive: true });
  assert.equal(code, 0, stdout + stderr);
});
