// What a member makes of gossip that is malformed or false.

import assert from "node:assert/strict";
import { PROBE, SYNC } from "../../lib/cluster/protocol.ts";
import { RequestFailure, RequestFailureReason } from "../../mod.ts";
import { failure, times } from "../support/cluster.ts";
import { addressOf, inWorld } from "./world.ts";

const record = (number: number, change: object = {}) => (
  { address: addressOf(number), id: number, incarnation: 1, status: "alive", ...change }
);
const from = { address: addressOf(9), id: 9 };

const BAD_RECORDS: [field: string, record: unknown][] = [
  ["a record", null],
  ...[7, "db:7000", "10.0.0.8", "0.0.0.0:1", " 10.0.0.8:1", "\x1b[2J"].map((address) =>
    ["address", record(8, { address })] as [string, unknown]
  ),
  ["id", record(8, { id: "8" })],
  ["incarnation", record(8, { incarnation: -1 })],
  ["incarnation", record(8, { incarnation: 1e300 })],
  ["status", record(8, { status: "constructor" })],
  ["meta", record(8, { meta: "{" })],
  ["meta", record(8, { meta: {} })],
  ["meta", record(8, { meta: JSON.stringify("x".repeat(1023)) })],
  ["name", record(8, { name: "a\nb" })],
];

inWorld("a malformed request is refused whole, and says which field is wrong", async (world) => {
  const nodes = await world.startAll(2);
  const client = world.service(9);
  const good = { from, checksum: 0, records: [record(7)] };
  const requests: [string, unknown][] = [
    ["the request", undefined],
    ["from", { ...good, from: undefined }],
    ["checksum", { ...good, checksum: 0.5 }],
    ["after", { ...good, cursor: {} }],
    ["records", { ...good, records: times(1025, () => record(7)) }],
    ...BAD_RECORDS.map(([field, bad]) => [field, { ...good, records: [record(7), bad] }] as never),
  ];
  await world.steady(nodes, async () => {
    for (const [field, request] of requests) {
      const error = await failure(client.request(SYNC, request, addressOf(1)), "SERIALIZATION");
      assert.match(error.message, new RegExp(`Malformed gossip: ${field} must be [ -~]*$`));
    }
    await failure(client.request(PROBE, [], addressOf(1)), "SERIALIZATION", /address must be/);
  });
  await client.request(SYNC, { ...good, addedLater: 1 }, addressOf(1));
  assert(nodes[0].cluster.peers.includes(addressOf(7)));
});

for (const follower of [false, true]) {
  inWorld(`a seed's malformed reply fails a ${follower ? "follower" : "member"}`, async (world) => {
    const seed = world.service(1);
    const records = [record(7), record(8, { status: 1 })];
    seed.handle(
      SYNC,
      () => ({ id: 1, checksum: 1, joined: true, sequence: 1, more: false, records }),
    );
    await seed.listen();
    await failure(world.start(3, { follower }), "NODE_DOWN", /Malformed gossip: status must be/);
  });
}

inWorld("a false report of death removes nobody", async (world) => {
  const nodes = await world.startAll(8, 1);
  await world.agree(2000, [nodes]);
  const client = world.service(20);
  const ask = { checksum: 0, cursor: { after: 0, start: 0 }, records: [] };
  const { records } = await client.request(SYNC, ask, addressOf(1)) as { records: object[] };
  assert.equal(records.length, 8);
  const dead = records.map((each) => ({ ...each, status: "dead" }));
  await world.steady(nodes, async () => {
    await client.request(SYNC, { from, checksum: 0, records: dead }, addressOf(1));
    await world.sleep(20_000);
  });
});

inWorld("a member relays a probe only to another member", async (world) => {
  await world.startAll(2);
  const [client, outsider] = [world.service(9), world.service(8)];
  await outsider.listen();
  const probe = { address: addressOf(8), id: 8, relay: true };
  assert.equal(await client.request(PROBE, probe, addressOf(1)), false);
  assert.deepEqual(outsider.metrics().inbound, []);
});

inWorld("a cluster of 2,000 members lets no other node join", async (world) => {
  const seed = await world.start(1);
  // These are refused as by a full queue, so that the seed suspects none of them.
  seed.service.intercept({
    request: () => Promise.reject(new RequestFailure(RequestFailureReason.OVERLOADED)),
  });
  const client = world.service(9);
  for (const [first, count] of [[100, 1000], [1100, 999]]) {
    const records = times(count, (i) => record(first + i));
    await client.request(SYNC, { from, checksum: 0, records }, addressOf(1));
  }
  await failure(world.start(3), "NODE_DOWN", /The cluster is full: it has 2000 members/);
  const follower = await world.start(4, { follower: true });
  assert.deepEqual([seed.cluster.peers.length, follower.cluster.peers.length], [2000, 2000]);
});
