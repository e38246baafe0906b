import { CONNECTION_TYPES, connectionName } from "../base/connection_type.ts";
import { Verb } from "../message/verb_ids.ts";
import type { Arguments } from "./arguments.ts";
import type { Client } from "./client.ts";
import { type Report, rounded, table } from "./output.ts";

/** Times round trips on each connection. The first one, which has to dial, is shown apart. */
export async function ping(client: Client, args: Arguments): Promise<Report> {
  const count = args.number("count", 3, 1, 100_000);
  const rows = [];
  for (const connection of CONNECTION_TYPES) {
    const times: number[] = [];
    for (let i = 0; i <= count; i++) {
      const start = performance.now();
      await client.service.request(Verb.PING_REQ, connection, client.peer, {
        ...client.options,
        connection,
      });
      times.push(rounded(performance.now() - start));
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
  return {
    json: { peer: client.peer, version, connections: rows },
    text: `${client.peer}, messaging version ${version}\n${text}`,
  };
}
