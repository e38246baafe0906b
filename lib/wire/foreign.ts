// Recognises connections that begin with another protocol, namely TLS or a load balancer's PROXY
// protocol, so that the error message can name the misconfiguration.

import { fromHex, toHex } from "../base/hex.ts";

/** How many of a connection's first bytes are needed to identify its protocol. */
export const PROTOCOL_PREFIX_BYTES = 4;

/** The first bytes of a PROXY protocol header, for version 1 and for version 2. */
const PROXY_SIGNATURES: readonly Uint8Array[] = [
  new TextEncoder().encode("PROXY "),
  fromHex("0d0a0d0a000d0a515549540a"),
];

/** Whether `bytes` starts with the record type of a TLS alert (0x15) or a TLS handshake (0x16). */
export function looksLikeTls(bytes: Uint8Array): boolean {
  return bytes[0] === 0x15 || bytes[0] === 0x16;
}

/**
 * Returns an error message if `start`, the first bytes of a connection, begins a PROXY protocol
 * header. Otherwise returns `undefined`.
 */
export function proxyProblem(start: Uint8Array): string | undefined {
  const index = PROXY_SIGNATURES.findIndex((signature) =>
    signature.every((byte, i) => i >= start.length || start[i] === byte)
  );
  if (index < 0 || start.length < PROTOCOL_PREFIX_BYTES) return undefined;
  return `the connection began with a PROXY protocol header (version ${index + 1}), which this ` +
    "node does not speak; turn it off in the load balancer or proxy in front of this port";
}

/**
 * Returns the error message for a connection whose first bytes, `start`, are not this protocol's
 * magic number. It names the other protocol where it can.
 */
export function foreignProblem(start: Uint8Array): string {
  if (looksLikeTls(start)) return "the peer speaks TLS, and this node has no tls option";
  return proxyProblem(start) ??
    `the peer does not speak this protocol: it began with the bytes ${toHex(start)}`;
}
