import assert from "node:assert/strict";
import { bytes, defineVerb, Message, MessagingService, text, Verb } from "../../mod.ts";
import { budgets, Echo, live, Urgent } from "../support/cluster.ts";
import { pathOf, run } from "../support/process.ts";
import { ON_DENO, test } from "../support/test.ts";

test("a wrong or unknown option throws at once, with the rule and the value", () => {
  const cases = [
    [{ prot: 1 }, /no key "prot"; its keys are hostname, port/],
    [{ port: "7000" }, /port must be an integer from 0 to 65535, but it is "7000"/],
    [{ hostname: "a b" }, /hostname: "a b" is not a host name/],
    [{ broadcastAddress: "0.0.0.0" }, /broadcastAddress: .* unspecified/],
    [{ framing: "gzip" }, /framing must be one of .* but it is "gzip"/],
    [{ limits: { inbound: { globalBytes: -1 } } }, /limits.inbound.globalBytes must be .* -1/],
    [
      { limits: { outbound: { conectionBytes: 1 } } },
      /limits.outbound has no key "conectionBytes"/,
    ],
    [{ limits: { inbound: budgets(2048, 2048), maxMessageBytes: 5000 } }, /at most 3584/],
    [{ timeouts: { connectMs: Infinity } }, /timeouts.connectMs must be/],
    [{ stages: { disk: 0 } }, /stages.disk.concurrency must be/],
    [{ acceptVersions: { min: 9 } }, /from 10 to 13, but it is 9/],
    [{ acceptVersions: { min: 13, max: 12 } }, /acceptVersions.max/],
    [{ cluster: "" }, /cluster must be a name of 1 to 128/],
    [{ failFast: 1 }, /failFast must be a boolean/],
    [{ authenticate: true }, /authenticate must be a function/],
  ] as const;
  for (const [options, message] of cases) {
    assert.throws(() => new MessagingService(options as never), message);
  }
});

test("defineVerb refuses what cannot work", () => {
  const spec = { id: 2000, name: "V", request: text };
  assert.throws(() => defineVerb({ ...spec, id: 999 }), /1000 to 15000/);
  assert.throws(() => defineVerb({ ...spec, id: Verb.READ_RSP }), /a request's/);
  assert.throws(() => defineVerb({ ...spec, request: {} as never }), /encode, decode/);
  assert.throws(() => defineVerb({ ...spec, responseId: 2001 }), /no response codec/);
  assert.throws(() => defineVerb({ ...spec, timeoutMs: 30 * 86_400_000 }), /timeoutMs/);
});

live("a verb id that is used twice names both verbs", async (cluster) => {
  const node = await cluster.node();
  const Other = defineVerb({ id: Echo.id, name: "OTHER", request: bytes });
  assert.throws(
    () => node.handle(Other, () => {}),
    /ECHO_BYTES and OTHER both use the verb id 1000/,
  );
  assert.throws(() => node.handle(Echo, (payload) => payload), /has a handler already/);
});

test("without duplex, sending before listen says to listen", async () => {
  await using node = new MessagingService({ duplex: false });
  await assert.rejects(node.request(Urgent, "", "127.0.0.1:1"), /await service.listen\(\)/);
  assert.throws(
    () => node.send(Message.out(Urgent, ""), "127.0.0.1:1"),
    /await service.listen\(\)/,
  );
});

live("a wrong argument rejects the request, and nothing is sent", async (cluster) => {
  const node = await cluster.node();
  await assert.rejects(node.request(Urgent, "", "localhost"), /has no port/);
  await assert.rejects(
    node.request(Urgent, "", node.address, { timeout: 1 } as never),
    /no key "timeout"/,
  );
  for (const timeoutMs of [30 * 86_400_000, Infinity, NaN, -1]) {
    await assert.rejects(
      node.request(Urgent, "", node.address, { timeoutMs }),
      /timeoutMs must be/,
    );
  }
  assert.deepEqual(node.metrics().outbound, []);
});

live("a port in use says so, and listen can be tried again", async (cluster) => {
  const first = await cluster.node();
  await using second = new MessagingService({ port: Number(first.address.split(":")[1]) });
  await assert.rejects(second.listen(), /the port is in use; stop what holds it/);
  await first.shutdown();
  const waiting = second.waitUntilListening();
  await second.listen();
  await waiting;
  assert.equal(second.address, first.address);
});

test("a missing permission names the flag", { ignore: !ON_DENO }, async () => {
  const input = new TextEncoder().encode(
    `import { MessagingService } from "@internode/messaging"; await new MessagingService({ port: 0 }).listen();`,
  );
  const { code, stderr } = await run(Deno.execPath(), ["run", "--no-prompt", "-"], {
    input,
    cwd: pathOf("."),
  });
  assert.equal(code, 1);
  assert.match(stderr, /Cannot listen on 127.0.0.1:0: .*run with --allow-net/);
});
