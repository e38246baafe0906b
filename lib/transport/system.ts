// Helpers that the TCP and TLS transports share: DNS lookup, and error messages that suggest a fix.

import type { LookupAddress } from "node:dns";
import dns from "node:dns/promises";
import { canonicalHost, type Endpoint, type HostAndPort, joinEndpoint } from "../base/endpoint.ts";
import { codeOf, wrapError } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";

const TOO_MANY_FILES = "too many open files; raise the limit, as with ulimit -n";

/**
 * The message for each system error code. Deno's error for a missing permission has no code, so it
 * is listed by its name, `NotCapable`.
 */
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

/** The DNS lookups that are in progress, by host name. */
const lookups = new Map<string, Promise<LookupAddress[]>>();

/**
 * Wraps a system error in an error that names the failed action and, where possible, the fix. The
 * new error keeps the original `code`.
 */
export function toSystemError(action: string, cause: unknown): Error {
  const advice = ADVICE.get(codeOf(cause) ?? (cause as Error | undefined)?.name);
  return wrapError(`Cannot ${action}: ${advice ?? messageOf(cause)}`, cause);
}

/** Converts a socket address to a canonical endpoint, dropping any IPv6 zone such as "%eth0". */
export function endpointOf({ hostname, port }: HostAndPort): Endpoint {
  return joinEndpoint(canonicalHost(hostname.replace(/%.*/, "")), port);
}

/**
 * Resolves a host name with the system's resolver, which includes the hosts file. IPv4 addresses
 * come first.
 *
 * Concurrent callers share one lookup of the same name. A lookup cannot be cancelled, and Node runs
 * only two at a time, so repeated attempts on one slow name would otherwise delay every other name.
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
    throw toSystemError(`resolve ${hostname}`, error);
  }
}
