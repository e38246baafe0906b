import assert from "node:assert/strict";
import { type Codec, defineVerb, QuorumFailure, text } from "../../mod.ts";
import { simulated, type VirtualCluster } from "../support/cluster.ts";

let encodings = 0;
const counted: Codec<string> = {
  ...text,
  encode: (value, out) => (encodings++, text.encode(value, out)),
};
const Ask = defineVerb({
  id: 2000,
  name: "ASK",
  request: counted,
  response: text,
  timeoutMs: 1000,
});

/** Peer n answers after n hundred ms, and fails if the payload has its number. */
async function fivePeers(cluster: VirtualCluster) {
  const peers = [];
  for (let n = 1; n <= 5; n++) {
    const peer = await cluster.node();
    peer.handle(
      Ask,
      (failing) =>
        cluster.sleep(100 * n).then(() => failing.includes(`${n}`) ? assert.fail() : `${n}`),
    );
    peers.push(peer.address);
  }
  return [await cluster.node(), peers] as const;
}

simulated("a fan-out encodes once, and resolves at the required count", async (cluster) => {
  const [node, peers] = await fivePeers(cluster);
  for (
    const [required, failing, values] of [["one", "", "1"], ["quorum", "2", "134"], [
      "all",
      "",
      "12345",
    ], [2, "13", "24"]] as const
  ) {
    const start = cluster.now;
    encodings = 0;
    const replies = await node.fanOut(Ask, failing, peers, { required });
    assert.deepEqual(replies, [...values].map((value) => ({ peer: peers[+value - 1], value })));
    assert.deepEqual([encodings, Math.floor((cluster.now - start) / 100)], [1, +values.at(-1)!]);
  }
});

simulated(
  "a fan-out rejects as soon as the count is out of reach, with each peer's reason",
  async (cluster) => {
    const [node, peers] = await fivePeers(cluster);
    const error = await node.fanOut(Ask, "134", peers, { required: "quorum" }).catch((error) =>
      error
    );
    assert(error instanceof QuorumFailure);
    assert.equal(Math.floor(cluster.now / 100), 4);
    assert.deepEqual(
      [...error.failures].map(([peer, { reason }]) => [peer, reason]),
      [0, 2, 3].map((i) => [peers[i], "UNKNOWN"]),
    );
    assert.deepEqual(error.replies, [{ peer: peers[1], value: "2" }]);
  },
);

simulated("a fan-out hints at copies that are lost after it has resolved", async (cluster) => {
  const [node, peers] = await fivePeers(cluster);
  const hint = new Promise((resolve) =>
    node.onHint = (message, to) => resolve([message.payload, to])
  );
  await node.fanOut(Ask, "x", [peers[0], "127.0.1.99:7000"], { required: 1, allowHints: true });
  assert.deepEqual(await hint, ["x", "127.0.1.99:7000"]);
});

simulated(
  "a fan-out refuses a peer that is listed twice and a count that cannot be, and obeys its signal",
  async (cluster) => {
    const [node, peers] = await fivePeers(cluster);
    await assert.rejects(node.fanOut(Ask, "", [peers[0], ` ${peers[0]}`]), /listed twice/);
    await assert.rejects(node.fanOut(Ask, "", peers, { required: 6 }), /at most the 5 peers/);
    await assert.rejects(node.fanOut(Ask, "", [], { required: "quorum" }), /no peers/);
    await assert.rejects(
      node.fanOut(Ask, "", peers, { signal: AbortSignal.abort(new Error("stop")) }),
      /stop/,
    );
  },
);
