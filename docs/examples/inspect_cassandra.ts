// Prints a live Cassandra node's schema version and gossip state.
//
//   deno run --allow-net docs/examples/inspect_cassandra.ts 127.0.0.1:7000 "Test Cluster"
//
// On Node or Bun, write `node` or `bun` in place of `deno run --allow-net`.

import process from "node:process";
import { type GossipDigestAck, Message, MessagingService, Verb } from "@internode/messaging";

const [cassandra = "127.0.0.1:7000", clusterName = "Test Cluster"] = process.argv.slice(2);

// Cassandra replies on connections of its own, so it must be able to dial this node.
const hostname = /^(127\.|localhost:)/.test(cassandra) ? "127.0.0.1" : "0.0.0.0";
const node = new MessagingService({ hostname, port: 0 });
await node.listen();

console.log("schema version", await node.request(Verb.SCHEMA_VERSION_REQ, undefined, cassandra));

// A SYN with no digests is what Cassandra calls the shadow round. It asks for the state of every
// node, and does not make the sender a member of the cluster.
const ack = Promise.withResolvers<GossipDigestAck>();
node.handle(Verb.GOSSIP_DIGEST_ACK, ack.resolve);
const partitioner = "org.apache.cassandra.dht.Murmur3Partitioner";
node.send(
  Message.out(Verb.GOSSIP_DIGEST_SYN, { clusterName, partitioner, digests: [] }),
  cassandra,
);
const timer = setTimeout(
  () => ack.reject(new Error("No answer. Is the cluster's name right?")),
  5000,
);

for (const [endpoint, { values }] of (await ack.promise).states) {
  console.log(endpoint);
  for (const key of ["STATUS_WITH_PORT", "DC", "RACK", "RELEASE_VERSION", "HOST_ID"]) {
    console.log(" ", key, JSON.stringify(values[key]?.value));
  }
}
clearTimeout(timer);
await node.shutdown();
