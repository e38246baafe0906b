// A failure's stack names the function that awaits the call.

import assert from "node:assert/strict";
import { PeerGroup } from "../../lib/group/mod.ts";
import { bytes, defineFeed, RequestFailure, RequestFailureReason } from "../../mod.ts";
import { type Cluster, live, never, ONE, Work } from "../support/cluster.ts";

const Missing = defineFeed({ name: "MISSING", request: bytes, item: bytes });
const Breaking = defineFeed({ name: "BREAKING", request: bytes, item: bytes });
const HANG = new Uint8Array(0);

async function loadInvoice(call: () => Promise<unknown>) {
  await call();
}

async function stackOf(call: () => Promise<unknown>): Promise<string> {
  return await loadInvoice(call).then(() => assert.fail("It did not fail"), ({ stack }) => stack);
}

async function drain(items: AsyncIterable<unknown>) {
  for await (const _ of items);
}

/** A client, and the address of a node whose handlers fail or hang. */
async function failingPair(cluster: Cluster) {
  const [client, node] = [cluster.client(), await cluster.node()];
  node.handle(Work, (payload) => payload.length === 0 ? never() : Promise.reject(new Error("no")));
  node.handleFeed(Breaking, async function* () {
    yield ONE;
    await node.sleep(1);
    throw new Error("no");
  });
  return { client, to: node.address };
}

for (const intercepted of [false, true]) {
  live(
    `every kind of call names its caller${intercepted ? ", through interceptors" : ""}`,
    async (c) => {
      const { client, to } = await failingPair(c);
      if (intercepted) client.intercept({ request: (_, next) => next() });
      using group = new PeerGroup(client, [to]);
      const calls = {
        "a request": () => client.request(Work, ONE, to),
        "a timeout": () => client.request(Work, HANG, to, { timeoutMs: 20 }),
        "a refusal": () => client.request(Work, "no bytes" as never, to),
        "a fan-out": () => client.fanOut(Work, ONE, [to]),
        "a group's request": () => group.request(Work, ONE),
        "a stream": () => client.openStream("missing", to),
        "a feed that is refused": () => client.subscribe(Missing, ONE, to).next(),
        "a feed that breaks": () => drain(client.subscribe(Breaking, ONE, to)),
        "a group's feed": () => drain(group.subscribe(Breaking, ONE)),
      };
      for (const [what, call] of Object.entries(calls)) {
        assert.match(await stackOf(call), /^\w+Failure: .+[^]*loadInvoice/, what);
      }
    },
  );
}

live("an abort's reason and an interceptor's error keep their own stacks", async (cluster) => {
  const { client, to } = await failingPair(cluster);
  const earlier = await client.request(Work, ONE, to).catch((error) => error);
  const own = new RequestFailure(RequestFailureReason.UNKNOWN);
  for (const reason of [earlier, own, new Error("enough")]) {
    const [controller, { stack }] = [new AbortController(), reason];
    const ending = stackOf(() => client.request(Work, HANG, to, { signal: controller.signal }));
    controller.abort(reason);
    assert.equal(await ending, stack);
  }
  const { stack } = own;
  client.intercept({ request: () => Promise.reject(own) });
  assert.equal(await stackOf(() => client.request(Work, ONE, to)), stack);
});
