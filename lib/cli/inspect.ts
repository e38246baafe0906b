import { printable } from "../base/text.ts";
import type { Description } from "../service/inspection.ts";
import { type Arguments, CliError, Exit } from "./arguments.ts";
import type { Client } from "./client.ts";
import { inspectGossip } from "./gossip.ts";
import { identify, UNDESCRIBED } from "./identify.ts";
import { type CommandOutput, table } from "./output.ts";

/** The `inspect` command: asks a node of this library, or of Cassandra, to describe itself. */
export async function inspect(client: Client, args: Arguments): Promise<CommandOutput> {
  const { peer } = client;
  const { description, schemaVersion } = await identify(client);
  if (schemaVersion !== undefined) return await inspectGossip(client, args, schemaVersion);
  if (description !== undefined) {
    // `peer` is given twice: first so that it is the first key in the output, and last so that a
    // field of the same name in the description cannot overwrite it.
    return {
      json: Object.assign({ peer }, description, { peer }),
      text: textOf(peer, description),
    };
  }
  throw new CliError(
    Exit.FAILED,
    `${peer} is not a Cassandra node, and does not describe itself: ${UNDESCRIBED}`,
  );
}

function cell(value: unknown): string {
  return typeof value === "string" ? value : JSON.stringify(value) ?? "-";
}

function textOf(peer: string, description: Description): string {
  const { cluster, version, verbs, stages, calls, streams, groups, peers, omitted } = description;
  const section = (name: keyof typeof omitted, heads: string[], rows: unknown[][]): string => {
    const more = omitted[name] ? [`and ${printable(cell(omitted[name]), 20)} more ${name}`] : [];
    if (rows.length === 0) return more[0] ?? `no ${name}`;
    return [table([heads, ...rows.map((row) => row.map(cell))]), ...more].join("\n");
  };
  const name = cluster === undefined ? "no cluster name" : `cluster ${cell(cluster)}`;
  return [
    printable(`${peer}, ${name}, @internode/messaging ${cell(version)}`),
    section(
      "verbs",
      ["verb", "id", "request", "reply", "priority", "timeout", "stage"],
      verbs.map(({ name, id, format = "custom", reply, priority, timeoutMs, stage }) => {
        const replyFormat = reply ? reply.format ?? "custom" : "one-way";
        return [name, id, format, replyFormat, priority, `${cell(timeoutMs)} ms`, stage];
      }),
    ),
    section(
      "stages",
      ["stage", "concurrency", "running", "queued"],
      stages.map(({ name, concurrency, running, queued }) => [name, concurrency, running, queued]),
    ),
    ...calls === undefined ? [] : [section(
      "calls",
      ["verb", "as", "ended", "failed", "active", "queued", "limit", "99% within"],
      calls.map(({ name, role, ended, failed, active, queued, limit, p99Ms }) => {
        return [name, role, ended, failed, active, queued, limit, p99Ms && `${cell(p99Ms)} ms`];
      }),
    )],
    ...streams === undefined ? [] : [section(
      "streams",
      ["name", "kind", "open"],
      streams.map(({ name, kind, open }) => [name, kind, open]),
    )],
    ...groups === undefined ? [] : [section(
      "groups",
      ["group", "peers", "available", "calls", "failures", "retries", "second requests"],
      groups.map(({ name, peers, available, calls, failures, retries, secondRequests }) => {
        return [name, peers, available, calls, failures, retries, secondRequests];
      }),
    )],
    section(
      "peers",
      ["peer", "state", "connections", "sent", "received", "pending", "timeouts"],
      peers.map(({ peer, up, connections, sent, received, pending, timeouts }) => {
        return [peer, up ? "up" : "down", connections, sent, received, pending, timeouts];
      }),
    ),
  ].join("\n\n");
}
