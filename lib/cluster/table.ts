import { Buffer } from "node:buffer";
import { assertInvariant } from "../base/assert.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { Cursor, Page } from "./protocol.ts";
import { isListed, MAX_MEMBERS, type MemberRecord, supersedes, updateChecksum } from "./record.ts";

/**
 * The most bytes of records in one message, which is called a page. It is small so that gossip does
 * not delay other urgent messages.
 */
const PAGE_BYTES = 16 * 1024;
/** An upper bound on the size of a record as JSON, without its `meta` and `name`. */
const RECORD_BYTES = 160;
/**
 * The hard limit on the length of a list. It is above `MAX_MEMBERS` because nodes that join through
 * different seeds at the same time can take a cluster past `MAX_MEMBERS`.
 */
export const MAX_LISTED: number = 2 * MAX_MEMBERS;
/** The most records of dead or departed members that are kept. The oldest is dropped first. */
const MAX_TOMBSTONES = MAX_MEMBERS;

/**
 * How long a suspected member has to refute the suspicion before it is declared dead. This is
 * ample, since gossip crosses the largest cluster and returns in under a second.
 */
const SUSPICION_MS = 4_500;

/**
 * The least time between two refutations of another process that claims this member's address. A
 * member refutes a record by gossiping its own with a higher incarnation (version number). Two such
 * processes would otherwise refute each other endlessly, as fast as they can.
 */
const ADDRESS_CONFLICT_MS = 2_000;

interface TableEntry {
  readonly record: MemberRecord;
  readonly sequence: number;
  /** The id of the member that sent the record. The record need not be sent back to that member. */
  readonly source: number | undefined;
}

/**
 * One member's records of the cluster, kept as a log that has the latest change for each address.
 *
 * A member is never removed just because another member says that it is dead. Such a record counts
 * only as a suspicion, so each member gives the suspect the full time to refute it. Otherwise a
 * node that was cut off, and has declared all the others dead, would empty their lists on its
 * return.
 */
export class MemberTable {
  /** The sequence number of the last change. */
  sequence = 0;
  /** A hash of the listed records, by which two members can tell that their lists are equal. */
  checksum = 0;
  /** The records of the members that are on the list. */
  readonly listed: Map<Endpoint, MemberRecord> = new Map();
  /**
   * The members that are dead or have left, each with the time at which that was recorded, oldest
   * first. Their records are kept so that stale gossip cannot bring them back.
   */
  readonly tombstones: Map<Endpoint, number> = new Map();
  #self: MemberRecord;
  /** The latest entry for each address, in the order of their sequence numbers. */
  readonly #log = new Map<Endpoint, TableEntry>();
  /** When this member began to suspect each suspect, oldest first. */
  readonly #suspects = new Map<Endpoint, number>();
  /** The highest incarnation of the records that have contradicted this member's own. */
  #toRefute = -1;
  #nextConflictRefutationAt = -Infinity;
  readonly #now: () => number;
  readonly #onChange: (listChanged: boolean) => void;

  /**
   * `onChange` is called after each change to the log, with true if a member was added or removed.
   */
  constructor(self: MemberRecord, now: () => number, onChange: (listChanged: boolean) => void) {
    this.#self = self;
    this.#now = now;
    this.#onChange = onChange;
    this.#put(self);
  }

  get self(): MemberRecord {
    return this.#self;
  }

  get(address: Endpoint): MemberRecord | undefined {
    return this.#log.get(address)?.record;
  }

  /** Changes this member's own record. */
  updateSelf(change: Partial<MemberRecord>): void {
    this.#put(this.#self = { ...this.#self, ...change });
  }

  /** Merges a record that was received from the member whose id is `source`. */
  merge(record: MemberRecord, source: number): void {
    const known = this.get(record.address);
    if (known !== undefined && !supersedes(record, known)) {
      // The sender still lists a member that is dead or has left. Appending the tombstone to the
      // log again gossips it to the sender. If that member is in fact alive, as after a partition,
      // the tombstone reaches it too, and it refutes its death.
      if (!isListed(known) && record.status === "alive") this.#put(known);
    } else if (record.address === this.#self.address) {
      this.#toRefute = Math.max(this.#toRefute, record.incarnation);
      if (record.id === this.#self.id || this.#now() >= this.#nextConflictRefutationAt) {
        this.#refute();
      }
    } else if (isListed(known)) {
      const suspicion = { ...record, status: "suspect" } as const;
      if (record.status !== "dead") this.#put(record, source);
      else if (supersedes(suspicion, known!)) this.#put(suspicion);
    } else if (
      record.status === "alive" || record.status === "suspect" && known?.id !== record.id
    ) {
      if (this.listed.size < MAX_LISTED) this.#put(record, source);
    } else if (known !== undefined) {
      this.#put(record.status === "left" ? record : { ...record, status: "dead" }, source);
    }
  }

  /** Starts to suspect a member that has not answered. */
  suspect(address: Endpoint): void {
    const record = this.listed.get(address);
    if (record?.status === "alive") this.#put({ ...record, status: "suspect" });
  }

  /**
   * Declares dead the suspects whose time has run out, and makes a refutation that
   * `ADDRESS_CONFLICT_MS` has postponed, if there is one.
   */
  runTimers(): void {
    if (this.#now() >= this.#nextConflictRefutationAt) this.#refute();
    for (const [address, since] of this.#suspects) {
      if (this.#now() - since < SUSPICION_MS) break;
      this.#put({ ...this.get(address)!, status: "dead" });
    }
  }

  /**
   * Returns a page of the changes after a cursor, omitting those that came from the member whose id
   * is `reader`.
   */
  page({ after, start }: Cursor, reader: number | undefined): Page {
    const records: MemberRecord[] = [];
    let bytes = 0;
    for (const { record, sequence, source } of after < this.sequence ? this.#log.values() : []) {
      if (sequence <= after || source !== undefined && source === reader) continue;
      if (sequence <= start && !isListed(record)) continue;
      if ((bytes += sizeOf(record)) > PAGE_BYTES) {
        return { records, sequence: sequence - 1, more: true };
      }
      records.push(record);
    }
    return { records, sequence: this.sequence, more: false };
  }

  /** This member's own record, and as many of the last `count` changes as fit a page. */
  latest(count: number): MemberRecord[] {
    const { records } = this.page({ after: this.sequence - count, start: 0 }, undefined);
    return records.includes(this.#self) ? [...records] : [this.#self, ...records];
  }

  /** Raises this member's incarnation above that of any record that has contradicted its own. */
  #refute(): void {
    if (this.#toRefute < this.#self.incarnation || this.#self.status !== "alive") return;
    this.#nextConflictRefutationAt = this.#now() + ADDRESS_CONFLICT_MS;
    this.updateSelf({ incarnation: this.#toRefute + 1 });
  }

  #put(record: MemberRecord, source?: number): void {
    const { address } = record;
    assertInvariant(
      address !== this.#self.address || record === this.#self,
      "only a member itself changes its own record",
    );
    const [before, listedBefore] = [this.get(address), this.listed.get(address)];
    this.checksum = updateChecksum(this.checksum, before, record);
    this.#log.delete(address);
    this.#log.set(address, { record, sequence: ++this.sequence, source });
    if (record === before) return this.#onChange(false);
    this.#suspects.delete(address);
    this.tombstones.delete(address);
    if (record.status === "suspect") this.#suspects.set(address, this.#now());
    if (isListed(record)) this.listed.set(address, record);
    else this.#addTombstone(address);
    assertInvariant(
      this.#log.size === this.listed.size + this.tombstones.size,
      "each record in the log is either listed or a tombstone",
    );
    assertInvariant(this.listed.size <= MAX_LISTED, "the list never exceeds its bound");
    this.#onChange(listedBefore?.id !== this.listed.get(address)?.id);
  }

  #addTombstone(address: Endpoint): void {
    this.listed.delete(address);
    if (this.tombstones.set(address, this.#now()).size <= MAX_TOMBSTONES) return;
    const [oldest] = this.tombstones.keys();
    this.tombstones.delete(oldest);
    this.#log.delete(oldest);
  }
}

function sizeOf({ meta, name = "" }: MemberRecord): number {
  return RECORD_BYTES + name.length + (meta ? Buffer.byteLength(JSON.stringify(meta)) : 0);
}
