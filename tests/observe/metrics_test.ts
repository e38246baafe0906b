import assert from "node:assert/strict";
import { bytes, defineVerb, Message, prometheusHandler, prometheusText } from "../../mod.ts";
import {
  budgets,
  Echo,
  KiB,
  live,
  Note,
  outcome,
  simulated,
  sum,
  Urgent,
  Work,
} from "../support/cluster.ts";
import { isInstalled, run } from "../support/process.ts";

simulated(
  "after a mixed run each message is delivered or counted under one reason",
  async (cluster) => {
    const a = await cluster.node({ limits: { outbound: budgets(100 * KiB, 500 * KiB) } });
    const b = await cluster.node({ limits: { inbound: budgets(50 * KiB, 200 * KiB) } });
    let handled = 0;
    b.handle(
      Work,
      (
        { length },
      ) => (handled++,
        cluster.sleep(20).then(() => length % 2 ? assert.fail() : new Uint8Array(1))),
    );
    const outcomes: Promise<string>[] = [];
    for (let i = 0; i < 2000; i++) {
      const size = [10, 11, 20 * KiB, 100 * KiB, 300 * KiB, 600 * KiB][i % 6];
      if (i % 7 === 0) {
        a.send(Message.out(Note, i % 2 ? new Uint8Array(size) : "text" as never), b.address);
      } else {outcomes.push(
          outcome(
            a.request(Work, new Uint8Array(size), b.address, {
              timeoutMs: [1, 30, 5000][i % 5 % 3],
            }),
          ),
        );}
      if (i % 20 === 0) {
        await cluster.sleep(15);
      }
    }
    const reasons = await Promise.all(outcomes);
    await cluster.sleep(1000);
    assert.deepEqual(
      new Set(reasons),
      new Set(["OK", "UNKNOWN", "TIMEOUT", "OVERLOADED", "TOO_LARGE"]),
    );
    const dropped = (node: typeof a, direction: string) =>
      sum(
        node.metrics().dropped.filter((row) => row.direction === direction).map((row) => row.count),
      );
    assert.equal(handled + dropped(a, "outbound") + dropped(b, "inbound"), 2000);
    assert.equal(
      sum(Object.values(a.out.connections).map((row) => row.completed + row.dropped)),
      2000,
    );
    assert.equal(a.metrics().timeouts, reasons.filter((reason) => reason === "TIMEOUT").length);
    for (const [from, to] of [[a, b], [b, a]]) {
      assert.equal(
        from.out.expiredCount + from.out.overloadCount + from.out.errorCount,
        dropped(from, "outbound"),
      );
      assert.equal(from.out.sentCount, to.in.receivedCount);
      assert.equal(to.in.expiredCount + to.in.errorCount, dropped(to, "inbound"));
      assert.equal(to.in.processedCount, to.metrics().processed);
    }
  },
);

simulated("the rows have every column of Cassandra's two virtual tables", async (cluster) => {
  const [a, b] = await cluster.pair();
  await a.request(Echo, new Uint8Array(100), b.address);
  const pairs = (...names: string[]) => names.flatMap((name) => [`${name}Count`, `${name}Bytes`]);
  const shared = ["port", "usingBytes", "usingReserveBytes"];
  const tables = [
    [b.in, [
      ...shared,
      ...pairs("error", "expired", "scheduled", "processed", "received"),
      "corruptFramesRecovered",
      "corruptFramesUnrecovered",
      "throttledCount",
      "throttledNanos",
    ]],
    [a.out, [
      ...shared,
      ...pairs("pending", "sent", "expired", "error", "overload"),
      "activeConnections",
      "connectionAttempts",
      "successfulConnectionAttempts",
    ]],
  ] as const;
  for (const [row, columns] of tables) {
    for (const column of columns) assert.equal(typeof row[column as never], "number", column);
  }
  assert.deepEqual([a.out.address, a.out.sentBytes, a.out.activeConnections], [
    "127.0.1.2",
    b.in.receivedBytes,
    1,
  ]);
});

live("the Prometheus handler serves the metrics, and promtool accepts them", async (cluster) => {
  const [a, b] = await cluster.pair({ stages: { disk: 1 } });
  await a.request(Urgent, "", b.address);
  a.send(
    Message.out(defineVerb({ id: 2000, name: 'odd "name"\n\\', request: bytes }), "text" as never),
    b.address,
  );
  await using server = Deno.serve(
    { hostname: "127.0.0.1", port: 0, onListen() {} },
    prometheusHandler(a),
  );
  const text = await (await fetch(`http://127.0.0.1:${server.addr.port}/metrics`)).text();
  assert(text.includes(`internode_outbound_sent_messages_total{peer="${b.address}"} 1\n`));
  assert(text.includes(String.raw`verb="odd \"name\"\n\\"`));
  if (!Deno.env.has("CI") && !await isInstalled("promtool")) {
    return console.log("promtool is not installed, so its check is skipped");
  }
  const result = await run("promtool", ["check", "metrics"], {
    input: new TextEncoder().encode(text),
  });
  assert.deepEqual(result, { code: 0, stdout: "", stderr: "" });
});

simulated("clients share one label, whose counters never fall as they leave", async (cluster) => {
  const node = await cluster.node();
  const scrape = () =>
    new Map(
      Array.from(
        prometheusText(node.metrics()).matchAll(/^(\w.*) (\S+)$/gm),
        ([, series, value]) => [series, Number(value)],
      ),
    );
  let last = scrape();
  const names = new Set<string>();
  const sizes: number[] = [];
  for (let i = 0; i < 30; i++) {
    const client = cluster.client();
    await client.request(Echo, new Uint8Array(1), node.address);
    await client.shutdown();
    await cluster.sleep(1000);
    const now = scrape();
    for (const [series, value] of last) {
      if (series.includes("_total")) assert(now.get(series)! >= value, series);
    }
    for (const series of now.keys()) names.add(series);
    sizes.push(names.size);
    last = now;
  }
  const { inbound } = node.metrics();
  assert(inbound.length > 1 && inbound.length < 30, "metrics() has a row for each recent client");
  assert.equal(sizes.at(-1), sizes[0]);
  assert.equal(last.get('internode_inbound_received_messages_total{peer="clients"}'), 30);
  assert.equal(last.get('internode_outbound_sent_messages_total{peer="clients"}'), 30);
  const small = 'internode_connection_completed_messages_total{peer="clients",connection="small"}';
  assert.equal(last.get(small), 30);
}, { duplex: true });
