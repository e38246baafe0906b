// The attributes that OpenTelemetry's conventions for RPC give a call's span and its duration.

import type { Attributes } from "@opentelemetry/api";
import { isError } from "../base/brand.ts";
import { type Endpoint, isClient, isIp, splitEndpoint } from "../base/endpoint.ts";
import { RequestFailure } from "../base/errors.ts";
import type { Link } from "../connect/link.ts";
import { reportOf } from "../message/failure.ts";
import type { Uses } from "../node/parts.ts";

type Needs = Uses<"local" | "peers">;

/** Which end of a call this node is. */
export type Side = "client" | "server";

/** The value of `rpc.system.name`. */
export const RPC_SYSTEM = "internode";

/** What is known of a call when it begins. No value comes from a client, so a metric may have them all. */
export function callAttributes(parts: Needs, side: Side, name: string, peer: Endpoint): Attributes {
  const { address, name: ownName } = parts.local;
  const attributes = { "rpc.system.name": RPC_SYSTEM, "rpc.method": name };
  const server = side === "client" ? peer : address;
  if (server === undefined || isClient(server)) return attributes;
  const { hostname, port } = splitEndpoint(server);
  const host = side === "server" ? ownName ?? hostname : hostname;
  return { ...attributes, "server.address": host, "server.port": port };
}

/** How a call has ended. A server's status is the reason that its caller is given. */
export function outcomeAttributes(side: Side, failed: boolean, error: unknown): Attributes {
  if (!failed) return { "rpc.status_code": "OK" };
  const own = error instanceof RequestFailure ? error.reason : undefined;
  const status = side === "server" ? reportOf(error).reason : own;
  const attributes = { "error.type": own ?? classOf(error) };
  return status === undefined ? attributes : { ...attributes, "rpc.status_code": status };
}

/** A subclass of `Error` need not set `name`, and every `DOMException` has the same class. */
function classOf(error: unknown): string {
  if (!isError(error)) return "_OTHER";
  return (error.name === "Error" ? error.constructor?.name : error.name) || "_OTHER";
}

/**
 * The peer's IP address and port. For a host name or a client they come from its message
 * connections, and each is left out unless all of those agree on it.
 */
export function networkAttributes({ peers }: Needs, peer: Endpoint): Attributes {
  const named = splitEndpoint(peer);
  const ends = isIp(named.hostname) ? [named] : Array.from(
    peers.get(peer)?.links ?? [],
    (link) => splitEndpoint((link as Link).handshake.socket.remoteAddress),
  );
  if (ends.length === 0 || ends.some(({ hostname }) => hostname !== ends[0].hostname)) return {};
  const [{ hostname, port }] = ends;
  const address = { "network.peer.address": hostname };
  return ends.every((end) => end.port === port)
    ? { ...address, "network.peer.port": port }
    : address;
}
