import assert from "node:assert/strict";
import { type Codec, defineVerb, json, Message, text } from "../../mod.ts";
import {
  budgets,
  Echo,
  failure,
  KiB,
  never,
  Note,
  ONE,
  simulated,
  type TestNode,
  type VirtualCluster,
} from "../support/cluster.ts";

const DOWN = "127.0.1.99:7000";
const IGNORE = { onResponse() {}, onFailure() {} };
const BOOM = new Error("boom");
const reject = () => Promise.reject(BOOM) as never;

/** The rejections that would have ended the process while `work` ran. */
async function unhandled(cluster: VirtualCluster, work: () => Promise<unknown>) {
  const reasons: unknown[] = [];
  const listener = (event: PromiseRejectionEvent) => {
    event.preventDefault();
    reasons.push(event.reason);
  };
  addEventListener("unhandledrejection", listener, { capture: true });
  try {
    await work();
    await cluster.sleep(11_000);
  } finally {
    removeEventListener("unhandledrejection", listener, { capture: true });
  }
  return reasons;
}

const HOOKS: Record<string, (node: TestNode, hook: () => never, to: string) => unknown> = {
  "a send interceptor": (node, send) => node.intercept({ send }),
  "an outbound filter": (node, hook) => node.outboundSink.add(hook),
  "an inbound filter": (node, hook) => node.inboundSink.add(hook),
  "a latency subscriber": (node, hook) => node.latencySubscribers.add(hook),
  "a listener": (node, hook) => node.on("connect", hook),
  onHint: (node, hook) => {
    node.onHint = hook;
    node.sendWriteWithCallback(Message.out(Echo, ONE), DOWN, IGNORE, true);
  },
  onResponse: (node, onResponse, to) =>
    node.sendWithCallback(Message.out(Echo, ONE), to, { ...IGNORE, onResponse }),
  onFailure: (node, onFailure) =>
    node.sendWithCallback(Message.out(Echo, ONE), DOWN, { ...IGNORE, onFailure }),
};

for (const [name, install] of Object.entries(HOOKS)) {
  simulated(`${name} may reject, which is reported, or never settle`, async (cluster) => {
    for (const hook of [reject, never as () => never]) {
      const [a, b] = await cluster.pair();
      const reasons = await unhandled(cluster, async () => {
        install(a, hook, b.address);
        a.send(Message.out(Note, ONE), b.address);
        assert.deepEqual(await a.request(Echo, ONE, b.address), ONE);
      });
      assert.deepEqual(reasons, []);
      assert.equal(a.seen.handlerError.some(({ error }) => error === BOOM), hook === reject);
    }
  });
}

simulated("a codec, a schema or a framing function that rejects ends no process", async (c) => {
  const verbOf = (id: number, request: Codec<unknown>) =>
    defineVerb({ id, name: `V${id}`, request, response: text });
  const schema = { "~standard": { version: 1, vendor: "test", validate: reject } } as const;
  const [a, b] = await c.pair();
  const Lazy = verbOf(2000, { encode() {}, decode: reject });
  const Checked = verbOf(2001, json(schema));
  for (const verb of [Lazy, Checked]) b.handle(verb, () => "ran");
  const reasons = await unhandled(c, async () => {
    const Late = verbOf(2002, { encode: reject, decode() {} });
    await failure(a.request(Late, 1, b.address), "SERIALIZATION", /synchronous/);
    assert.equal(await a.request(Lazy, 1, b.address), "ran");
    await failure(a.request(Checked, 1, b.address), "SERIALIZATION");
    const framed = await c.node({ framing: reject });
    await failure(framed.request(Echo, ONE, b.address), "TIMEOUT", /framing/);
    await assert.rejects(a.fanOut(Echo, ONE, [b.address], { accept: reject }), /UNKNOWN/);
  });
  assert.deepEqual(reasons, []);
});

simulated("an interceptor that aborts a fan-out midway ends no process", async (cluster) => {
  const [a, b] = await cluster.pair();
  const controller = new AbortController();
  a.intercept({ request: (_, next) => (controller.abort(BOOM), next()) });
  const reasons = await unhandled(
    cluster,
    () =>
      assert.rejects(a.fanOut(Echo, ONE, [b.address, DOWN], { signal: controller.signal }), BOOM),
  );
  assert.deepEqual(reasons, []);
});

const BIG = Message.out(Echo, new Uint8Array(3 * KiB));

/** Each starts a hook that answers a refusal with another send, for as long as `again` says. */
const LOOPS: Record<string, (node: TestNode, again: () => boolean) => void> = {
  "an overload listener": (node, again) => {
    node.on("overload", () => again() && node.send(BIG, DOWN));
    node.send(BIG, DOWN);
  },
  onHint: (node, again) => {
    node.onHint = (hint, to) => again() && node.sendWriteWithCallback(hint, to, IGNORE, true);
    node.sendWriteWithCallback(BIG, DOWN, IGNORE, true);
  },
  "an onHint that fans out": (node, again) => {
    const write = () =>
      node.fanOut(Echo, BIG.payload, [DOWN], { allowHints: true }).catch(() => {});
    node.onHint = () => again() && write();
    write();
  },
  onFailure: (node, again) => {
    const send = () => node.sendWithCallback(BIG, DOWN, { ...IGNORE, onFailure });
    const onFailure = (): unknown => again() && send();
    send();
  },
  "an async onFailure": (node, again) => {
    const send = () => node.sendWithCallback(BIG, DOWN, { ...IGNORE, onFailure });
    const onFailure = (): unknown => Promise.resolve().then(() => again() && send());
    send();
  },
  "a handlerError listener": (node, again) => {
    const send = () => node.send(Message.out(Echo, "not bytes" as never), DOWN);
    node.on("handlerError", () => again() && send());
    send();
  },
};

for (const [name, start] of Object.entries(LOOPS)) {
  simulated(`${name} that keeps causing itself does not starve timers`, async (cluster) => {
    const a = await cluster.node({ limits: { outbound: budgets(4 * KiB, 0) } });
    assert(a.send(BIG, DOWN));
    let [calls, ticked] = [0, false];
    const tick = cluster.sleep(3).then(() => ticked = true);
    start(a, () => ++calls < 5000 && !ticked);
    await tick;
    assert(calls > 1 && calls < 5000, `it ran ${calls} times before a timer did`);
  });
}
