// What the TCP and TLS transports share: name lookup, and errors that say what to do.

import type { LookupAddress } from "node:dns";
import dns from "node:dns/promises";
import { canonicalHost, type Endpoint, type HostAndPort, joinEndpoint } from "../base/endpoint.ts";
import { codeOf, wrapError } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";

const TOO_MANY_FILES = "too many open files; raise the limit, as with ulimit -n";

/** By an error's code. Deno's error for a missing permission has no code, and goes by its name. */
const ADVICE: ReadonlyMap<string | undefined, string> = new Map([
  ["NotCapable", "Deno has no permission for it; run with --allow-net"],
  [
    "EADDRINUSE",
    "the port is in use; stop what holds it, or pick another port (0 picks a free one)",
  ],
  ["EADDRNOTAVAIL", "this machine has no such address; set hostname to one that it has"],
  ["ECONNREFUSED", "Connection refused (ECONNREFUSED)"],
  ["EACCES", "the system forbids it; ports below 1024 need privileges"],
  ["EMFILE", TOO_MANY_FILES],
  ["ENFILE", TOO_MANY_FILES],
]);

/** The lookups that the system has not answered yet, by host name. */
const lookups = new Map<string, Promise<LookupAddress[]>>();

/** Wraps a system error in one that names the action and, where it can, the fix. The `code` stays. */
export function explain(action: string, cause: unknown): Error {
  const advice = ADVICE.get(codeOf(cause) ?? (cause as Error | undefined)?.name);
  return wrapError(`Cannot ${action}: ${advice ?? messageOf(cause)}`, cause);
}

/** The canonical endpoint of an address that the system reports. */
export function endpointOf({ hostname, port }: HostAndPort): Endpoint {
  return joinEndpoint(canonicalHost(hostname.replace(/%.*/, "")), port);
}

/**
 * Looks a name up as the system does, hosts file included. IPv4 addresses come first.
 *
 * Callers share the lookup of a name while it is under way. A lookup cannot be cancelled, and Node
 * runs only two at a time, so the retries of one slow name would otherwise hold up every other.
 */
export async function resolve(hostname: string): Promise<string[]> {
  try {
    if (!lookups.has(hostname)) {
      const lookup = dns.lookup(hostname, { all: true });
      lookups.set(hostname, lookup.finally(() => lookups.delete(hostname)));
    }
    const found = await lookups.get(hostname)!;
    return found.toSorted((a, b) => a.family - b.family).map(({ address }) => address);
  } catch (error) {
    throw explain(`resolve ${hostname}`, error);
  }
}
