// What the TCP and TLS transports share: name lookup, and errors that say what to do.

import { lookup } from "node:dns/promises";
import { canonicalHost, type Endpoint, type HostAndPort, joinEndpoint } from "../base/endpoint.ts";
import { messageOf } from "../base/text.ts";

const ADVICE: readonly (readonly [RegExp, string])[] = [
  [/NotCapable|Requires net access/, "Deno has no permission for it; run with --allow-net"],
  [
    /AddrInUse|EADDRINUSE/,
    "the port is in use; stop what holds it, or pick another port (0 picks a free one)",
  ],
  [
    /AddrNotAvailable|EADDRNOTAVAIL/,
    "this machine has no such address; set hostname to one that it has",
  ],
  [/ECONNREFUSED/, "Connection refused (ECONNREFUSED)"],
  [/PermissionDenied|EACCES/, "the system forbids it; ports below 1024 need privileges"],
  [/EMFILE|ENFILE|Too many open files/, "too many open files; raise the limit, as with ulimit -n"],
];

/** Wraps a system error in one that names the action and, where it can, the fix. */
export function explain(action: string, cause: unknown): Error {
  const { name, code, message } = cause as Error & { code?: string };
  const advice = ADVICE.find(([pattern]) => pattern.test(`${name} ${code} ${message}`));
  return new Error(`Cannot ${action}: ${advice?.[1] ?? messageOf(cause)}`, { cause });
}

/** The canonical endpoint of an address that the system reports. */
export function endpointOf({ hostname, port }: HostAndPort): Endpoint {
  return joinEndpoint(canonicalHost(hostname.replace(/%.*/, "")), port);
}

/** Looks a name up as the system does, hosts file included. IPv4 addresses come first. */
export async function resolve(hostname: string): Promise<string[]> {
  try {
    const found = await lookup(hostname, { all: true });
    return found.sort((a, b) => a.family - b.family).map(({ address }) => address);
  } catch (error) {
    throw explain(`resolve ${hostname}`, error);
  }
}
