import { CONNECTION_TYPES, connectionName, type ConnectionType } from "../base/connection_type.ts";
import { Verb } from "../message/verb_ids.ts";
import type { Arguments } from "./arguments.ts";
import type { Client } from "./client.ts";
import { type CommandOutput, rounded, table } from "./output.ts";

/** The first messaging version that has the PING verb, which came with Cassandra 4.0. */
const FIRST_WITH_PING = 12;

/**
 * Whether the peer is known to support PING. Until a handshake has revealed the peer's version, the
 * oldest version that the client accepts is assumed.
 */
function hasPing({ service: { versions }, peer, minVersion }: Client): boolean {
  return (versions.get(peer) ?? minVersion) >= FIRST_WITH_PING;
}

/**
 * Makes one minimal request on `connection`: a PING, or an ECHO if the peer may not support PING.
 */
export function roundTrip(client: Client, connection: ConnectionType): Promise<void> {
  const { service, peer } = client;
  const options = { ...client.options, connection };
  return hasPing(client)
    ? service.request(Verb.PING_REQ, connection, peer, options)
    : service.request(Verb.ECHO_REQ, undefined, peer, options);
}

/**
 * The `ping` command: times round trips on each of the three connections (urgent, small and large).
 * The first round trip on each includes connecting, so it is reported separately.
 */
export async function ping(client: Client, args: Arguments): Promise<CommandOutput> {
  const count = args.number("count", 3, 1, 100_000);
  const rows = [];
  for (const connection of CONNECTION_TYPES) {
    const times: number[] = [];
    for (let i = 0; i <= count; i++) {
      await client.attempt(async () => {
        const start = performance.now();
        await roundTrip(client, connection);
        times.push(rounded(performance.now() - start));
      });
    }
    const firstMs = times.shift()!;
    times.sort((a, b) => a - b);
    rows.push({
      connection: connectionName(connection),
      firstMs,
      minMs: times[0],
      medianMs: times[count >> 1],
      maxMs: times[count - 1],
    });
  }
  const version = client.service.versions.get(client.peer);
  const text = table([
    ["connection", "first", "min", "median", "max"],
    ...rows.map((
      { connection, ...times },
    ) => [connection, ...Object.values(times).map((ms) => `${ms.toFixed(3)} ms`)]),
  ]);
  const verb = hasPing(client) ? "PING" : "ECHO";
  const note = verb === "ECHO" ? ", which has no PING: these are ECHOs" : "";
  return {
    json: { peer: client.peer, version, verb, connections: rows },
    text: `${client.peer}, messaging version ${version}${note}\n${text}`,
  };
}
