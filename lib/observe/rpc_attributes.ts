// Builds the attributes that OpenTelemetry's semantic conventions for RPC define for a call's span
// and for its duration metric.

import type { Attributes } from "@opentelemetry/api";
import { isError } from "../base/brand.ts";
import { type Endpoint, isClient, isIp, splitEndpoint } from "../base/endpoint.ts";
import { RequestFailure } from "../base/errors.ts";
import type { Link } from "../connect/link.ts";
import { reportOf } from "../message/failure.ts";
import type { Uses } from "../node/parts.ts";

type Needs = Uses<"local" | "peers">;

/** This node's role in a call: `client` if it makes the call, and `server` if it handles it. */
export type Side = "client" | "server";

/** The value of `rpc.system.name`. */
export const RPC_SYSTEM = "internode";

/**
 * Returns the attributes that are known when a call begins. None of their values is chosen by a
 * remote client, so their cardinality is bounded and all are safe to use on a metric.
 */
export function callAttributes(parts: Needs, side: Side, name: string, peer: Endpoint): Attributes {
  const { address, name: ownName } = parts.local;
  const attributes = { "rpc.system.name": RPC_SYSTEM, "rpc.method": name };
  const server = side === "client" ? peer : address;
  if (server === undefined || isClient(server)) return attributes;
  const { hostname, port } = splitEndpoint(server);
  const host = side === "server" ? ownName ?? hostname : hostname;
  return { ...attributes, "server.address": host, "server.port": port };
}

/**
 * Returns the attributes that describe how a call ended. On the server, the status code is the
 * failure reason that is sent to the caller.
 */
export function outcomeAttributes(side: Side, failed: boolean, error: unknown): Attributes {
  if (!failed) return { "rpc.status_code": "OK" };
  const own = error instanceof RequestFailure ? error.reason : undefined;
  const status = side === "server" ? reportOf(error).reason : own;
  const attributes = { "error.type": own ?? classOf(error) };
  return status === undefined ? attributes : { ...attributes, "rpc.status_code": status };
}

/**
 * Returns the value of `error.type`. It prefers the error's `name`, because all `DOMException`s
 * share one class. It falls back to the class name, because a subclass of `Error` may not set
 * `name`.
 */
function classOf(error: unknown): string {
  if (!isError(error)) return "_OTHER";
  return (error.name === "Error" ? error.constructor?.name : error.name) || "_OTHER";
}

/**
 * Returns the attributes for the peer's IP address and port. If the peer is addressed by host name,
 * or is a client that does not listen, they are taken from the peer's open message sockets. An
 * attribute is then left out unless all of those sockets have the same value for it.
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
