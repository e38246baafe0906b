import type { Endpoint } from "../base/endpoint.ts";

/** The largest size of a member's `meta`, as JSON in UTF-8. */
export const MAX_META_BYTES = 1024;
/** A cluster with this many members lets no other node join. */
export const MAX_MEMBERS = 2000;

/**
 * A member's states, in order of precedence. Of two records with the same incarnation, the one
 * whose state comes later in this list wins.
 */
export const STATUSES = ["alive", "suspect", "dead", "left"] as const;

/**
 * The state that a record gives its member. Members that are `alive` or `suspect` are "listed":
 * they are on the member list that the application sees.
 */
export type Status = typeof STATUSES[number];

/** The unit of gossip: what is known of the member at one address. */
export interface MemberRecord {
  readonly address: Endpoint;
  /** A random number that distinguishes this member from earlier processes at the same address. */
  readonly id: number;
  /**
   * The record's version, as in SWIM. Only the member itself raises it, to refute a record that
   * calls it suspect or dead, or that gives its address to another process. The version starts as
   * the Unix time in milliseconds, so that a restarted member normally supersedes its predecessor.
   */
  readonly incarnation: number;
  readonly status: Status;
  /** The application's `meta`, as JSON. */
  readonly meta?: string;
  /** The member's host name, which its TLS certificate may have instead of its IP address. */
  readonly name?: string;
}

/**
 * Whether a record puts its member on the list. Any other record is a tombstone, which is kept so
 * that stale gossip cannot bring a dead or departed member back.
 */
export function isListed(record: MemberRecord | undefined): boolean {
  return record?.status === "alive" || record?.status === "suspect";
}

/** Whether record `a` takes precedence over record `b` for the same address. */
export function supersedes(a: MemberRecord, b: MemberRecord): boolean {
  const byStatus = STATUSES.indexOf(a.status) - STATUSES.indexOf(b.status);
  return (a.incarnation - b.incarnation || byStatus || a.id - b.id) > 0;
}

/** A 32-bit hash of a text. Each `seed` gives an unrelated function. */
export function hashText(text: string, seed: number): number {
  let hash = Math.imul(seed + 1, 0x9e3779b1);
  for (let i = 0; i < text.length; i++) {
    hash = Math.imul(hash ^ text.charCodeAt(i), 0x85ebca6b);
    hash ^= hash >>> 15;
  }
  hash = Math.imul(hash, 0xc2b2ae35);
  return (hash ^ hash >>> 16) >>> 0;
}

const CHECKSUM_RANGE = 2 ** 48;

/**
 * The checksum of a list after one of its records has been replaced. Two lists have the same
 * checksum if they have the same members in the same states. Tombstones do not count.
 */
export function updateChecksum(
  checksum: number,
  before: MemberRecord | undefined,
  after: MemberRecord,
): number {
  return (checksum + termOf(after) - termOf(before) + CHECKSUM_RANGE) % CHECKSUM_RANGE;
}

/** Returns the 48-bit hash that a record adds to the checksum, which is 0 for a tombstone. */
function termOf(record: MemberRecord | undefined): number {
  if (!isListed(record)) return 0;
  const { address, id, incarnation, status } = record!;
  const text = `${address} ${id} ${incarnation} ${status}`;
  return hashText(text, 0) * 2 ** 16 + hashText(text, 1) % 2 ** 16;
}
