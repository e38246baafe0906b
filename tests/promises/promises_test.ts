// Each promise of docs/promises.md on each path that it names, from a node and from a client.

import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { readFileSync } from "node:fs";
import { RequestFailure, RequestFailureReason } from "../../mod.ts";
import { Identity } from "../support/certificates.ts";
import {
  type Cluster,
  live,
  never,
  simulated,
  times,
  type VirtualCluster,
} from "../support/cluster.ts";
import { pathOf } from "../support/process.ts";
import { test } from "../support/test.ts";
import { ABORTS, CONTEXTS, ENDS, LAST, RUNS, user } from "./handler.ts";
import { PATHS, Scene, type Setup } from "./scene.ts";

type Check = (scene: Scene) => Promise<unknown>;

const [ours, theirs] = ["ours", "theirs"].map((name) => new Identity(name).issue());

/** Makes a call, and returns it in an object once its handler has begun. */
async function begin(s: Scene, act: string, options = {}) {
  const runs = s.count(RUNS);
  const call = s.call(act, options);
  await s.until(() => s.count(RUNS) > runs).then(() => s.caller.sleep(10));
  return { call };
}

/** A call must run nothing, and `shown` must come to hold. */
const runsNothing = (shown: (s: Scene) => unknown, act = "echo"): Check => async (s) => {
  const signal = new AbortController();
  const call = s.call(act, { signal: signal.signal });
  await s.until(() => shown(s)).then(() => s.settle());
  signal.abort();
  if (s.path !== "One-way") await assert.rejects(call);
  assert.equal(s.count(RUNS), 0);
};
const refused = (why: string) => runsNothing((s) => s.node.seen.refused[0]?.reason === why);

const staysPrivate = (act: string, reason: string, source: string): Check => async (s) => {
  s.node.on("handlerError", () => assert.fail("so does a listener's"));
  const other = await begin(s, "gate");
  assert.doesNotMatch(String(await s.fails(s.call(act), reason)), /secret/);
  await s.until(() => s.node.seen.handlerError.length > 0);
  s.openGate();
  await s.succeeds(other.call).then(() => s.until(() => s.count(ENDS) === 1));
  const seen = s.node.seen.handlerError.map((event) => `${event.source} ${event.error}`);
  assert.deepEqual(seen, [`${source} Error: secret`]);
};

const failsWith = (act: string, expected: object): Check => (s) =>
  assert.rejects(s.call(act), { remote: true, peer: s.to, ...expected });

const CHECKS: Record<string, Check | [Setup, Check]> = {
  async "The handler runs at most once"(s) {
    const { call } = await begin(s, "gate", { timeoutMs: 2000 });
    for (const socket of s.sockets) socket.close();
    s.openGate();
    await Promise.allSettled([call]).then(() => s.settle());
    assert.equal(s.count(RUNS), 1);
  },
  async "Handlers start in the order of the sends"(s) {
    await Promise.all(times(100, (i) => s.call(`${i + 1}`)));
    await s.until(() => s.count(LAST) === 100);
  },
  async "A call fails at its deadline, even if an interceptor hangs"(s) {
    for (const hold of [false, true]) {
      if (hold) s.caller.intercept({ request: never });
      const began = s.caller.clock.now();
      await s.fails(s.call("gate", { timeoutMs: 100 }), "TIMEOUT");
      const lateMs = s.caller.clock.now() - began - 100;
      assert(lateMs >= -1e-6 && (lateMs < 2 || s.path === "Worker"), `${lateMs} ms late`);
    }
    s.openGate();
  },
  async "The handler's signal aborts at the deadline"(s) {
    await s.call("echo");
    await s.fails(s.call("hang", { timeoutMs: 400 }), "TIMEOUT");
    await s.until(() => s.count(ABORTS) === 1);
  },
  async "After a process pause, waiting data is read before anything times out"(s) {
    const { call } = await begin(s, "gate", { timeoutMs: 1000 });
    s.freeze(s.path.match(/Stream|Feed/) ? 60_000 : 3000);
    s.openGate();
    await s.succeeds(call);
  },
  async "A corrupted payload is not delivered"(s) {
    let damaged = false;
    s.tap = (bytes) => {
      const at = Buffer.from(bytes).indexOf("intact");
      return at < 0 ? bytes : (damaged = true, bytes.with(at, 0x49));
    };
    await runsNothing(() => damaged, "intact")(s);
  },
  "A call with no handler fails as `UNKNOWN_VERB`": [
    { bare: true },
    failsWith("echo", { reason: "UNKNOWN_VERB", mayHaveRun: false }),
  ],
  async "The metrics count a dropped message under one reason"(s) {
    await s.fails(s.call("unreadable"), "SERIALIZATION");
    await s.until(() => s.node.metrics().dropped.length > 0);
    const rows = s.node.metrics().dropped.map(({ reason, count }) => [reason, count]);
    assert.deepEqual(rows, [["SERIALIZATION", 1]]);
  },
  "A call that is refused under overload never runs": [
    { node: { stages: { ask: 1 } } },
    async (s) => {
      const { call } = await begin(s, "gate");
      const patient = s.call("echo");
      // The first expires in the queue, which shows the overload. On real time, later ones may too.
      let error: RequestFailure | undefined;
      for (let left = s.path === "Worker" ? 50 : 2; left-- > 0 && error?.reason !== "OVERLOADED";) {
        error = await s.call("throw", { timeoutMs: 100 }).catch((error) => error) as RequestFailure;
        await s.caller.sleep(5);
      }
      assert.deepEqual([error!.reason, error!.mayHaveRun], ["OVERLOADED", false]);
      s.openGate();
      await Promise.all([s.succeeds(call), s.succeeds(patient)]);
      assert.equal(s.count(RUNS), 2);
    },
  ],
  "A call that exceeds a size limit fails as `TOO_LARGE`": [
    { node: { limits: { maxHeaderBytes: 512 } } },
    async (s) => {
      for (const size of [1000, 100_000]) {
        const error = await s.fails(
          s.call("echo", { headers: { h: "x".repeat(size) } }),
          "TOO_LARGE",
        );
        assert.equal(error!.mayHaveRun, false);
      }
      await s.succeeds(s.call("echo"));
      assert.equal(s.count(RUNS), 1);
    },
  ],
  "A handler's exception is not sent to the caller, and fails no other call": staysPrivate(
    "throw",
    "UNKNOWN",
    "handler",
  ),
  "A codec's exception is not sent to the caller, and fails no other call": staysPrivate(
    "unreadable",
    "SERIALIZATION",
    "codec",
  ),
  async "A handler never sees another call's `AsyncLocalStorage` context"(s) {
    for (const _ of [1, 2]) {
      await Promise.all(times(3, () => user.run("caller", () => s.call("echo"))));
    }
    await s.until(() => s.count(RUNS) === 6);
    assert.equal(s.count(CONTEXTS), 0);
  },
  "The `code` and `details` of a handler's failure reach the caller": failsWith("fail", {
    reason: "OVERLOADED",
    code: /^Q/,
    details: { n: 1 },
    mayHaveRun: true,
  }),
  "The failure of a handler's own request reaches its caller as `UNKNOWN`": failsWith("nested", {
    reason: "UNKNOWN",
    code: undefined,
    mayHaveRun: true,
  }),
  "A handler can decline a call, which gives `mayHaveRun: false`": failsWith("decline", {
    reason: "OVERLOADED",
    mayHaveRun: false,
  }),
  async "Aborting a call aborts the handler's signal"(s) {
    const [controller, reason] = [new AbortController(), new Error("enough")];
    const { call } = await begin(s, "hang", { signal: controller.signal, timeoutMs: 60_000 });
    controller.abort(reason);
    await assert.rejects(call, (e: Error) => (s.path === "Stream" ? e.cause : e) === reason);
    await s.until(() => s.count(ABORTS) === 1).then(() => s.settle());
    assert.deepEqual(s.node.seen.handlerError, []);
  },
  async "A call fails at once when the peer's process dies"(s) {
    const { call } = await begin(s, "hang");
    const cluster = s.cluster as VirtualCluster;
    const began = cluster.now;
    cluster.network.crash(s.to);
    assert.equal((await s.fails(call, "CLOSED"))!.mayHaveRun, true);
    assert(cluster.now - began < 500);
  },
  async "A call that a lost connection never delivered has `mayHaveRun: false`"(s) {
    await s.call("echo");
    const { network } = s.cluster as VirtualCluster;
    network.partition(s.home, s.to);
    const call = s.call("echo");
    await s.caller.sleep(10);
    for (const connection of network.connections) connection.reset();
    network.heal();
    if (s.path === "Group") await s.succeeds(call);
    else assert.equal((await s.fails(call, "CLOSED"))!.mayHaveRun, false);
    await s.settle();
    assert.equal(s.count(RUNS), s.path === "Group" ? 2 : 1);
  },
  async "With `failFast`, a call does not wait for a peer that is down"(s) {
    await s.call("echo").then(() => s.node.shutdown());
    const began = s.caller.clock.now();
    assert.equal(
      (await s.fails(s.call("echo", { failFast: true }), "NODE_DOWN"))!.mayHaveRun,
      false,
    );
    assert(s.caller.clock.now() - began < 500);
  },
  async "A graceful shutdown of either side lets a running call finish"(s) {
    const { call } = await begin(s, "gate");
    const closing = [s.node.shutdown(), s.caller.shutdown()];
    await s.caller.sleep(50).then(() => s.openGate());
    await Promise.all([s.succeeds(call), ...closing]);
    assert.equal(s.count(ENDS), 1);
  },
  async "A graceful shutdown waits until the peer has read what was sent"(s) {
    await s.call("echo").then(() => s.until(() => s.count(ENDS) === 1));
    const { network } = s.cluster as VirtualCluster;
    network.partition(s.home, s.to);
    const call = s.call("echo");
    s.node.sleep(2000).then(() => network.heal());
    await s.caller.shutdown({ timeoutMs: 8000 });
    assert.equal(s.count(RUNS), 2);
    await s.succeeds(call);
  },
  async "A forced shutdown fails a running call, and aborts its handler's signal"(s) {
    const { call } = await begin(s, "hang");
    await Promise.all([s.fails(call, "CLOSED"), s.node.shutdown({ graceful: false })]);
    await s.until(() => s.count(ABORTS) === 1);
  },
  async "A service that is shutting down starts no new call"(s) {
    const closing = s.caller.shutdown();
    const call = s.call("echo");
    assert.equal((await s.fails(call, "CLOSED"))?.mayHaveRun ?? await call, false);
    await closing.then(() => s.settle());
    assert.equal(s.count(RUNS), 0);
  },
  async "An interceptor on the receiver can refuse a call"(s) {
    const guard = (token: string | undefined, next: () => Promise<unknown>) =>
      token ? next() : Promise.reject(new RequestFailure(RequestFailureReason.READ_SIZE));
    s.node.intercept({
      handle: ({ context }, next) => guard(context.header("token"), next),
      stream: ({ header }, next) => guard(header("token"), next),
    });
    await s.fails(s.call("throw"), "READ_SIZE");
    await s.succeeds(s.call("echo", { headers: { token: "1" } }));
    await s.until(() => s.count(ENDS) === 1);
    assert.equal(s.count(RUNS), 1);
  },
  "A filter on the receiver can drop a call"(s) {
    s.node.inboundSink.add(() => false);
    return runsNothing(() => s.node.dropped("FILTERED") === 1)(s);
  },
  "A peer that `authenticate` refuses cannot run a handler": [
    { node: { authenticate: () => false } },
    refused("authentication"),
  ],
  "A peer with a different `cluster` name cannot run a handler": [
    { node: { cluster: "north" }, caller: { cluster: "south" } },
    refused("handshake"),
  ],
  "A peer with a certificate from an untrusted authority cannot run a handler": [
    { node: { tls: ours }, caller: { tls: { ...theirs, ca: [ours.ca, theirs.ca] } } },
    refused("tls"),
  ],
  "Under TLS, nothing is sent to a peer that the caller's `authenticate` refuses": [
    { node: { tls: ours }, caller: { tls: ours } },
    (s) => (s.trusts = false, runsNothing(() => s.asked > 0)(s)),
  ],
  async "Without TLS, replies from a peer that the caller's `authenticate` refuses are rejected"(
    s,
  ) {
    s.trusts = false;
    await assert.rejects(s.call("echo"), { message: /authenticate/ });
  },
  async "Control characters in a peer's error text are escaped"(s) {
    const { message, code } = (await s.fails(s.call("fail"), "OVERLOADED"))!;
    assert.deepEqual([message.includes("\\u{1b}[2J"), code], [true, "Q\\u{1b}"]);
  },
};

const [[, ...COLUMNS], , ...ROWS] = readFileSync(pathOf("docs/promises.md"), "utf8").split("\n")
  .filter((line) => line.startsWith("|"))
  .map((line) => line.split("|").slice(1, -1).map((cell) => cell.trim()));

test("the table of promises has a check for each row, and a path for each column", () => {
  assert.deepEqual(ROWS.map(([promise]) => promise), Object.keys(CHECKS));
  assert.deepEqual(COLUMNS, [...new Set(Object.keys(PATHS).map((path) => path.split(" ")[0]))]);
});

for (const [promise, ...cells] of ROWS) {
  const entry = CHECKS[promise];
  const [setup, check] = Array.isArray(entry) ? entry : [{}, entry] as [Setup, Check];
  for (const path of Object.keys(PATHS)) {
    if (cells[COLUMNS.indexOf(path.split(" ")[0])] !== "yes") continue;
    for (const origin of ["node", "client"]) {
      const name = `${promise}: ${path.toLowerCase()}, from a ${origin}`;
      const body = (cluster: Cluster) => new Scene(cluster, path).start(origin, setup).then(check);
      if (setup.node?.tls || path === "Worker") live(name, body);
      else simulated(name, body, { duplex: true });
    }
  }
}
