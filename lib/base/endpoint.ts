// The `base` folder has the building blocks that every other folder uses, and it imports from none
// of them. Its files are largely independent of each other. Start with this file (node addresses),
// then read `errors.ts` (how a request fails), `permits.ts` (memory budgets), and `clock.ts` with
// `timers.ts` (time). The other files are collections, byte helpers, argument checks, and
// workarounds for differences between Deno, Node and Bun.

import { checkInteger, invalid } from "./check.ts";
import { show } from "./text.ts";

/**
 * A node's address in canonical form, such as `"127.0.0.1:7000"`, `"[::1]:7000"` or `"db1:7000"`.
 * Endpoints can be compared with `===`. Use {@link toEndpoint} to make one.
 */
export type Endpoint = string;

/** A node's address as separate host and port. */
export interface HostAndPort {
  /** A host name or an IP address. */
  readonly hostname: string;
  /** A TCP port. */
  readonly port: number;
}

/**
 * An address in any form that the library accepts: `"host:port"`, `"[::1]:7000"` or
 * `{ hostname, port }`. Letter case and surrounding spaces are ignored.
 */
export type EndpointLike = string | HostAndPort;

const IPV4 = /^(?:(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)(?:\.(?!$)|$)){4}$/;
const MAPPED_IPV4 = /^::ffff:([\da-f]{1,4}):([\da-f]{1,4})$/;

/**
 * Returns the canonical form of a host name or IP address, without brackets. Throws if the input is
 * neither.
 */
export function canonicalHost(input: string): string {
  const host = input.trim().replace(/^\[(.*)\]$/, "$1");
  if (IPV4.test(host)) return host;
  if (/^[\da-f:.]+$/i.test(host) && host.includes(":")) {
    const ip = URL.parse(`http://[${host}]`)?.hostname.slice(1, -1);
    if (ip !== undefined) return MAPPED_IPV4.test(ip) ? ipv6Bytes(ip).subarray(12).join(".") : ip;
  } else if (/^[\p{L}\p{M}\p{N}_.-]{1,253}$/u.test(host)) {
    // The URL parser turns "10.1" and "010.0.0.1" into IP addresses that the user probably did not
    // mean, so a name that it turns into an IP address is rejected.
    const name = URL.parse(`http://${host}`)?.hostname;
    if (name !== undefined && !IPV4.test(name)) return name;
  }
  const hint = host.includes("%") ? "; the protocol cannot carry an IPv6 zone" : "";
  throw new TypeError(`${show(input)} is not a host name or an IP address${hint}`);
}

/** Joins a canonical host and a port into an endpoint, adding brackets around an IPv6 address. */
export function joinEndpoint(host: string, port: number): Endpoint {
  return host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Splits a canonical endpoint into its host, without brackets, and its port. */
export function splitEndpoint(endpoint: Endpoint): HostAndPort {
  const colon = endpoint.lastIndexOf(":");
  const bracket = endpoint.startsWith("[") ? 1 : 0;
  return {
    hostname: endpoint.slice(bracket, colon - bracket),
    port: Number(endpoint.slice(colon + 1)),
  };
}

/**
 * Converts an address to the canonical form that results and events use. Host names are not
 * resolved. Throws if the address is malformed.
 *
 * @param address The address, as a person would write it.
 * @param defaultPort The port to use if the address has none. Without a default, such an address is
 *   an error.
 */
export function toEndpoint(address: EndpointLike, defaultPort?: number): Endpoint {
  if (typeof address !== "string") {
    if (typeof address?.hostname !== "string") {
      invalid("An address", 'a string such as "127.0.0.1:7000", or { hostname, port }', address);
    }
    const port = checkInteger("An address's port", address.port ?? defaultPort, 1, 65535);
    return joinEndpoint(canonicalHost(address.hostname), port);
  }
  if (address.includes("/")) {
    throw new TypeError(`The address ${show(address)} is a URL or a path; write it as "host:port"`);
  }
  const [, host, port] = /^(\[.*\]|[^:]*):([^:\]]*)$/.exec(address.trim()) ?? [, address, ""];
  if (port !== "") {
    const number = /^\s*\d+$/.test(port) ? Number(port) : port;
    return joinEndpoint(
      canonicalHost(host),
      checkInteger(`The port of ${show(address)}`, number, 1, 65535),
    );
  }
  if (defaultPort !== undefined) return joinEndpoint(canonicalHost(host), defaultPort);
  const example = host.includes(":") ? "[::1]:7000" : joinEndpoint(canonicalHost(host), 7000);
  throw new TypeError(`The address ${show(address)} has no port; write it as in "${example}"`);
}

/** Whether a canonical host is an IP address rather than a name. */
export function isIp(host: string): boolean {
  return host.includes(":") || IPV4.test(host);
}

/**
 * Makes the endpoint that identifies a client, which is a service that does not listen. The host is
 * under `.invalid`, so it can never be a real one.
 *
 * `incarnation` is the client's random id. Every node that the client has dialled knows that id and
 * could impersonate the client with it. So if the client has a certificate, the name also includes
 * the start of the certificate's fingerprint.
 */
export function clientEndpoint(incarnation: string, fingerprint?: string): Endpoint {
  const proof = fingerprint ? `-${fingerprint.replaceAll(":", "").slice(0, 24).toLowerCase()}` : "";
  return `client-${incarnation}${proof}.invalid:1`;
}

/** Whether an endpoint was made by {@link clientEndpoint}, and so cannot be dialled. */
export function isClient(endpoint: Endpoint): boolean {
  return endpoint.endsWith(".invalid:1") && endpoint.startsWith("client-");
}

/** Whether a canonical host is the wildcard address, which means every network interface. */
export function isWildcard(host: string): boolean {
  return host === "0.0.0.0" || host === "::";
}

/**
 * Whether an endpoint can identify a single node. Unspecified, multicast and broadcast addresses
 * cannot, and neither can port 0.
 */
export function isDialable(endpoint: Endpoint): boolean {
  const { hostname, port } = splitEndpoint(endpoint);
  if (port === 0 || isWildcard(hostname)) return false;
  if (!isIp(hostname)) return true;
  const [first] = ipToBytes(hostname);
  if (hostname.includes(":")) return first !== 0xff;
  return first !== 0 && first >> 4 !== 0xe && hostname !== "255.255.255.255";
}

/** Like {@link toEndpoint}, but also throws if the address fails {@link isDialable}. */
export function toDialable(address: EndpointLike, defaultPort?: number): Endpoint {
  const endpoint = toEndpoint(address, defaultPort);
  if (isDialable(endpoint)) return endpoint;
  throw new TypeError(`${endpoint} is unspecified or multicast; give the address of one node`);
}

/** Returns the 4 or 16 bytes of a canonical IP address. Throws for a host name. */
export function ipToBytes(host: string): Uint8Array {
  if (host.includes(":")) return ipv6Bytes(host);
  if (IPV4.test(host)) return Uint8Array.from(host.split("."), Number);
  throw new TypeError(`${show(host)} is a name, and the protocol carries only IP addresses`);
}

/** Returns the canonical text of a 4- or 16-byte IP address. */
export function ipFromBytes(bytes: Uint8Array): string {
  if (bytes.length === 4) return bytes.join(".");
  const group = (_: unknown, i: number): string =>
    (bytes[2 * i] << 8 | bytes[2 * i + 1]).toString(16);
  return canonicalHost(Array.from({ length: 8 }, group).join(":"));
}

function ipv6Bytes(host: string): Uint8Array {
  const [head, tail = []] = host.split("::").map((part) => part === "" ? [] : part.split(":"));
  const groups = [...head, ...Array<string>(8 - head.length - tail.length).fill("0"), ...tail];
  return Uint8Array.from(groups.map((hex) => parseInt(hex, 16)).flatMap((n) => [n >> 8, n & 255]));
}
