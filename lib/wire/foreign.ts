// Recognises the first bytes of other protocols, so that an error can name the misconfiguration.

import { fromHex, toHex } from "../base/hex.ts";

/** How many bytes tell the protocols apart. */
export const TELLING_BYTES = 4;

/** How versions 1 and 2 of a PROXY protocol header begin. */
const PROXY_SIGNATURES: readonly Uint8Array[] = [
  new TextEncoder().encode("PROXY "),
  fromHex("0d0a0d0a000d0a515549540a"),
];

/** Whether bytes begin as a TLS handshake or alert does. */
export function looksLikeTls(bytes: Uint8Array): boolean {
  return bytes[0] === 0x15 || bytes[0] === 0x16;
}

/** What to say of a connection that begins with a PROXY protocol header, if this one does. */
export function proxyProblem(start: Uint8Array): string | undefined {
  const index = PROXY_SIGNATURES.findIndex((signature) =>
    signature.every((byte, i) => i >= start.length || start[i] === byte)
  );
  if (index < 0 || start.length < TELLING_BYTES) return undefined;
  return `the connection began with a PROXY protocol header (version ${index + 1}), which this ` +
    "node does not speak; turn it off in the load balancer or proxy in front of this port";
}

/** Why a node without TLS cannot accept a connection that begins with these bytes. */
export function foreignProblem(start: Uint8Array): string {
  if (looksLikeTls(start)) return "the peer speaks TLS, and this node has no tls option";
  return proxyProblem(start) ??
    `the peer does not speak this protocol: it began with the bytes ${toHex(start)}`;
}
