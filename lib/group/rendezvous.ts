// Rendezvous hashing, which sorts a group's peers into an order of preference for each key.
// docs/group.md specifies the order, and it must never change: processes of different releases have
// to agree on the owner of a key.

import { createHash } from "node:crypto";
import { types } from "node:util";
import { invalid } from "../base/check.ts";
import type { Endpoint } from "../base/endpoint.ts";

/** The first two big-endian 32-bit words of a SHA-256 hash. */
export type Digest = readonly [number, number];

/** A peer, with the digest of its address. */
export interface Hashed {
  readonly peer: Endpoint;
  readonly digest: Digest;
}

/** The digest of an address or a key. A string is hashed as UTF-8. */
export function digestOf(key: string | Uint8Array): Digest {
  if (typeof key !== "string" && !types.isUint8Array(key)) {
    invalid("key", "a string or a Uint8Array", key);
  }
  const bytes = typeof key === "string" ? new TextEncoder().encode(key) : key;
  const hash = createHash("sha256").update(bytes).digest();
  return [hash.readUInt32BE(0), hash.readUInt32BE(4)];
}

/** Returns a comparator that sorts peers for a key. The peer that sorts first owns the key. */
export function orderFor(key: Digest): (a: Hashed, b: Hashed) => number {
  const weight = ({ digest }: Hashed): number => mix(mix(key[0] ^ digest[0]) ^ key[1] ^ digest[1]);
  return (a, b) => weight(b) - weight(a) || (a.peer < b.peer ? -1 : 1);
}

/** The 32-bit finaliser of MurmurHash3. */
function mix(x: number): number {
  x = Math.imul(x ^ x >>> 16, 0x85ebca6b);
  x = Math.imul(x ^ x >>> 13, 0xc2b2ae35);
  return (x ^ x >>> 16) >>> 0;
}
