// The two verbs of the membership protocol, and the validation of what peers send with them. Each
// member keeps a log of the changes to its member list, numbered in sequence, and members replicate
// those logs to each other a page at a time.

import { Buffer } from "node:buffer";
import { canonicalHost, type Endpoint, isIp, splitEndpoint, toDialable } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { show } from "../base/text.ts";
import { json } from "../codec/codecs.ts";
import { defineVerb, type VerbDefinition } from "../message/verb.ts";
import { MAX_META_BYTES, type MemberRecord, type Status, STATUSES } from "./record.ts";

/** A reader's position in a member's log of changes. */
export interface Cursor {
  /** The changes up to this sequence number have been read. */
  readonly after: number;
  /**
   * The last sequence number of the log when the reader began. Tombstones (records of dead or
   * departed members) with a sequence number up to this one are not sent, since this log never told
   * the reader that those members were alive.
   */
  readonly start: number;
}

/**
 * Carries the changes from the sender's log that it has not yet sent to the receiver, and asks for
 * the new changes in the receiver's log.
 */
export interface SyncRequest {
  /**
   * The sending member. It is unset for a follower, which only copies the list and is no member.
   */
  readonly from?: { readonly address: Endpoint; readonly id: number };
  /** The id of the member that the request is meant for. Any other member ignores the request. */
  readonly to?: number;
  /** The checksum of the sender's list. */
  readonly checksum: number;
  /** How far the sender has read the receiver's log. Without it, the reply has no records. */
  readonly cursor?: Cursor;
  readonly records: readonly MemberRecord[];
}

/** One page of a member's log. */
export interface Page {
  readonly records: readonly MemberRecord[];
  /** The sequence number up to which the page covers the log. */
  readonly sequence: number;
  /** Whether further changes did not fit. */
  readonly more: boolean;
}

/** The answer to a {@link SyncRequest}. It has no records if the two checksums are equal. */
export interface SyncReply extends Page {
  readonly id: number;
  readonly checksum: number;
  /** Whether the member has finished joining, so that its list is complete. */
  readonly joined: boolean;
}

/**
 * Asks whether the member with this address and id is alive. With `relay`, the receiver probes that
 * member on the sender's behalf, which is SWIM's indirect probe.
 */
export interface ProbeRequest {
  readonly address: Endpoint;
  readonly id: number;
  readonly relay: boolean;
}

/**
 * Defines a verb with an id that is reserved for the library. `defineVerb` refuses such ids, to
 * keep applications from using them. So the verb is defined with a placeholder id, which is then
 * replaced.
 */
function reservedVerb(id: number, name: string): VerbDefinition<unknown, unknown> {
  const spec = { id: 15000, name, request: json(), response: json() };
  return Object.freeze({ ...defineVerb({ ...spec, priority: "urgent", timeoutMs: 5_000 }), id });
}

/**
 * Carries a {@link SyncRequest} and a {@link SyncReply}. A reply shows that the member is alive, so
 * this also serves as SWIM's direct probe.
 */
export const SYNC: VerbDefinition<unknown, unknown> = reservedVerb(15002, "_CLUSTER_SYNC");
/** Carries a {@link ProbeRequest}, and is answered with a boolean. */
export const PROBE: VerbDefinition<unknown, unknown> = reservedVerb(15003, "_CLUSTER_PROBE");

/** A message with more records than this is malformed. A full page has far fewer. */
const MAX_RECORDS = 1024;

/**
 * Whether an address is already in the member list, and so need not be parsed and checked again.
 */
export type IsKnown = (address: Endpoint) => boolean;

/**
 * Validates a whole request before any of it is used, so that a malformed one changes nothing.
 * Unknown fields are dropped.
 */
export function readSyncRequest(value: unknown, isKnown: IsKnown): SyncRequest {
  const { from, to, checksum, cursor, records } = object("the request", value);
  const sender = from === undefined ? undefined : object("from", from);
  const position = cursor === undefined ? undefined : object("cursor", cursor);
  const request = {
    from: sender && { address: address(sender.address, isKnown), id: count("id", sender.id) },
    to: to === undefined ? undefined : count("to", to),
    checksum: count("checksum", checksum),
    cursor: position &&
      { after: count("after", position.after), start: count("start", position.start) },
    records: readRecords(records, isKnown),
  };
  if (!sender && request.records.length > 0) malformed("from", "set if there are records", from);
  return request;
}

/** Validates a whole reply, as {@link readSyncRequest} does a request. */
export function readSyncReply(value: unknown, isKnown: IsKnown): SyncReply {
  const { id, checksum, joined, sequence, more, records } = object("the reply", value);
  const reply = {
    id: count("id", id),
    checksum: count("checksum", checksum),
    joined: flag("joined", joined),
    sequence: count("sequence", sequence),
    more: flag("more", more),
    records: readRecords(records, isKnown),
  };
  if (more && reply.records.length === 0) malformed("more", "false if there is no record", more);
  return reply;
}

/** Validates the payload of a `PROBE` request, and throws if it is malformed. */
export function readProbe(value: unknown, isKnown: IsKnown): ProbeRequest {
  const probe = object("the request", value);
  return {
    address: address(probe.address, isKnown),
    id: count("id", probe.id),
    relay: flag("relay", probe.relay),
  };
}

function readRecords(value: unknown, isKnown: IsKnown): MemberRecord[] {
  if (!Array.isArray(value) || value.length > MAX_RECORDS) {
    malformed("records", `an array of at most ${MAX_RECORDS} records`, value);
  }
  return value.map((item) => {
    const { address: at, id, incarnation, status, meta, name } = object("a record", item);
    if (!STATUSES.includes(status as Status)) malformed("status", STATUSES.join(" or "), status);
    if (meta !== undefined && !passes(meta, isMeta)) {
      malformed("meta", `JSON of at most ${MAX_META_BYTES} bytes`, meta);
    }
    if (name !== undefined && !passes(name, isHostName)) malformed("name", "a host name", name);
    return {
      address: address(at, isKnown),
      id: count("id", id),
      incarnation: count("incarnation", incarnation),
      status: status as Status,
      meta: meta as string | undefined,
      name: name as string | undefined,
    };
  });
}

function isMeta(text: string): boolean {
  return Buffer.byteLength(text) <= MAX_META_BYTES && JSON.parse(text) !== undefined;
}

function isHostName(text: string): boolean {
  return text.length <= 253 && canonicalHost(text) === text && !isIp(text);
}

function address(value: unknown, isKnown: IsKnown): Endpoint {
  const isAddress = (text: string): boolean =>
    isKnown(text) || toDialable(text) === text && isIp(splitEndpoint(text).hostname);
  if (!passes(value, isAddress)) malformed("address", "an IP address and a port", value);
  return value as Endpoint;
}

/** Whether `value` is a string that `test` accepts without throwing. */
function passes(value: unknown, test: (text: string) => boolean): boolean {
  try {
    return typeof value === "string" && test(value);
  } catch {
    return false;
  }
}

function object(field: string, value: unknown): Record<string, unknown> {
  if (typeof value !== "object" || value === null) malformed(field, "an object", value);
  return value as Record<string, unknown>;
}

function count(field: string, value: unknown): number {
  if (Number.isInteger(value) && Number(value) >= 0 && Number(value) < 2 ** 52) {
    return Number(value);
  }
  return malformed(field, "a whole number below 2^52", value);
}

function flag(field: string, value: unknown): boolean {
  return typeof value === "boolean" ? value : malformed(field, "true or false", value);
}

function malformed(field: string, rule: string, value: unknown): never {
  const message = `Malformed gossip: ${field} must be ${rule}, but it is ${show(value)}`;
  throw RequestFailure.declined(RequestFailureReason.SERIALIZATION, message);
}
