import { show } from "../base/text.ts";
import type { EndpointState, GossipDigestAck } from "../codec/cassandra.ts";
import { Message } from "../message/message.ts";
import { Verb } from "../message/verb_ids.ts";
import { type Arguments, CliError, Exit } from "./arguments.ts";
import type { Client } from "./client.ts";
import { type CommandOutput, table } from "./output.ts";

/**
 * The `inspect` command for Cassandra: lists the cluster's nodes, as the peer knows them by gossip.
 */
export async function inspectGossip(
  client: Client,
  args: Arguments,
  schemaVersion: string,
): Promise<CommandOutput> {
  const { peer } = client;
  // The gossip ACK is a new message, not a reply, so it always arrives on a connection that the
  // peer dials. The client must therefore listen.
  await client.listen();
  const { states } = await shadowRound(client, args);
  const nodes = Array.from(states, ([endpoint, state]) => ({ endpoint, ...summary(state) }));
  const text = table([
    ["endpoint", "status", "data centre", "rack", "release", "host id"],
    ...nodes.map((node) => Object.values(node).map((value) => value ?? "-")),
  ]);
  return {
    json: { peer, schemaVersion, nodes },
    text: `${peer}, schema version ${schemaVersion}\n${text}`,
  };
}

/**
 * Performs what Cassandra calls a shadow round: a gossip SYN with no digests. The peer answers with
 * the state of every node that it knows, and does not add the sender to the cluster.
 */
async function shadowRound(
  { service, peer, options }: Client,
  args: Arguments,
): Promise<GossipDigestAck> {
  const clusterName = args.text("cluster-name") ?? "Test Cluster";
  const name = args.text("partitioner") ?? "Murmur3Partitioner";
  const partitioner = name.includes(".") ? name : `org.apache.cassandra.dht.${name}`;
  const { promise, resolve, reject } = Promise.withResolvers<GossipDigestAck>();
  const silence =
    `${peer} did not answer gossip. It ignores it unless --cluster-name (now ${
      show(clusterName)
    }) ` +
    `and --partitioner (now ${name}) match its cassandra.yaml.`;
  const timer = setTimeout(() => reject(new CliError(Exit.NO_REPLY, silence)), options.timeoutMs);
  service.handle(Verb.GOSSIP_DIGEST_ACK, resolve);
  service.send(
    Message.out(Verb.GOSSIP_DIGEST_SYN, { clusterName, partitioner, digests: [] }),
    peer,
  );
  return await promise.finally(() => clearTimeout(timer));
}

function summary({ values }: EndpointState): Record<string, string | undefined> {
  return {
    status: (values.STATUS_WITH_PORT ?? values.STATUS)?.value.split(",")[0],
    dataCenter: values.DC?.value,
    rack: values.RACK?.value,
    releaseVersion: values.RELEASE_VERSION?.value,
    hostId: values.HOST_ID?.value,
  };
}
