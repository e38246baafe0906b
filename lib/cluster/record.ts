import type { Endpoint } from "../base/endpoint.ts";

/** The most that a member's `meta` takes, as JSON in UTF-8. */
export const MAX_META_BYTES = 1024;
/** A cluster with this many members lets no other node join. */
export const MAX_MEMBERS = 2000;

/** A member's states. Of two records with the same incarnation, the one with the later state wins. */
export const STATUSES = ["alive", "suspect", "dead", "left"] as const;

/** What is believed of a member. */
export type Status = typeof STATUSES[number];

/** What the cluster says of the member at one address. */
export interface MemberRecord {
  readonly address: Endpoint;
  /** Tells this member from the others that have had its address. */
  readonly id: number;
  /** Only the member raises it, to refute another record for its address. It starts as the date. */
  readonly incarnation: number;
  readonly status: Status;
  /** The application's `meta`, as JSON. */
  readonly meta?: string;
  /** The host name that the member goes by, which its certificate may hold in place of its address. */
  readonly name?: string;
}

/** Whether a record puts its member on the list. Any other record is a tombstone. */
export function isListed(record: MemberRecord | undefined): boolean {
  return record?.status === "alive" || record?.status === "suspect";
}

/** Whether `a` replaces `b`, which is a record for the same address. */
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

function termOf(record: MemberRecord | undefined): number {
  if (!isListed(record)) return 0;
  const { address, id, incarnation, status } = record!;
  const text = `${address} ${id} ${incarnation} ${status}`;
  return hashText(text, 0) * 2 ** 16 + hashText(text, 1) % 2 ** 16;
}
