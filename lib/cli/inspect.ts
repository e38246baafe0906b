import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { show } from "../base/text.ts";
import type { EndpointState, GossipDigestAck } from "../codec/cassandra.ts";
import { Message } from "../message/message.ts";
import { Verb } from "../message/verb_ids.ts";
import { type Arguments, CliError, Exit } from "./arguments.ts";
import type { Client } from "./client.ts";
import { type Report, table } from "./output.ts";

/** Reads a Cassandra node's schema version, and its gossip state through the shadow round. */
export async function inspect(client: Client, args: Arguments): Promise<Report> {
  const { service, peer, options } = client;
  const schemaVersion = await service.request(Verb.SCHEMA_VERSION_REQ, undefined, peer, options)
    .catch((error) => {
      const foreign = error instanceof RequestFailure &&
        error.reason === RequestFailureReason.UNKNOWN_VERB;
      throw foreign
        ? new CliError(Exit.FAILED, `${peer} is not a Cassandra node: it has no schema`)
        : error;
    });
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
