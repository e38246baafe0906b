import assert from "node:assert/strict";
import { Message, type MessageOptions } from "../../mod.ts";
import { Echo, failure, ONE, simulated, type TestNode } from "../support/cluster.ts";

const address = "127.0.1.99:7000";

function ask(node: TestNode, to: string, options: MessageOptions) {
  return new Promise((onResponse, reject) =>
    node.sendWithCallback(Message.out(Echo, ONE, options), to, {
      onResponse,
      onFailure: (_from, _reason, error) => reject(error),
    })
  );
}

const UNFIT: [what: string, MessageOptions, RegExp][] = [
  ["a version 4 traceSession", {
    params: { traceSession: "8c5f1e0a-7b1d-4c3e-9a2f-0123456789ab" },
  }, /traceSession.*version 1/],
  ["a forwarding id of 2³¹", { params: { forwardTo: [{ address, id: 2 ** 31 }] } }, /forwardTo/],
  ["a 64-bit forwarding id", { params: { forwardTo: [{ address, id: 2n ** 62n }] } }, /forwardTo/],
  ["a carrier's id of 2³¹", {
    id: 2 ** 31,
    params: { forwardTo: [{ address, id: 1 }] },
  }, /forwardTo/],
];

for (const [what, options, message] of UNFIT) {
  simulated(`${what} fails alone and by name, before it leaves`, async (cluster) => {
    const [a, b] = await cluster.pair();
    const [, error] = await Promise.all([
      ask(a, b.address, {}),
      failure(ask(a, b.address, options), "SERIALIZATION", message),
      ask(a, b.address, {}),
    ]);
    assert.deepEqual([error.remote, error.mayHaveRun, b.in.receivedCount], [false, false, 2]);
  });
}

simulated("a version 1 traceSession and the highest forwarding id arrive", async (cluster) => {
  const [a, b] = await cluster.pair();
  const params = {
    traceSession: "8c5f1e0a-7b1d-11ee-9a2f-0123456789ab",
    forwardTo: [{ address, id: 2 ** 31 - 1 }],
  };
  const seen: unknown[] = [];
  b.inboundSink.add((message) => seen.push(message.params) > 0);
  await ask(a, b.address, { params });
  assert.deepEqual(seen, [params]);
});
