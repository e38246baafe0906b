import { Buffer } from "node:buffer";
import { assertInvariant } from "../base/assert.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { Cursor, Page } from "./protocol.ts";
import { isListed, MAX_MEMBERS, type MemberRecord, supersedes, updateChecksum } from "./record.ts";

/** A page ends at about this size, so that gossip does not hold up the urgent connection. */
const PAGE_BYTES = 16 * 1024;
/** What a record takes at most, besides its `meta` and `name`. */
const RECORD_BYTES = 160;
/** Nodes that join by several seeds at once can take a cluster past its limit, but not past this. */
export const MAX_LISTED: number = 2 * MAX_MEMBERS;
const MAX_TOMBSTONES = MAX_MEMBERS;

/** A suspect has this long to refute. Gossip crosses the largest cluster and back in under a second. */
const SUSPICION_MS = 4_500;

/** Two processes that claim one address refute each other without end, so they do it only this often. */
const RIVAL_MS = 2_000;

interface TableEntry {
  readonly record: MemberRecord;
  readonly sequence: number;
  /** The id of the member that sent the record, which need not be sent it back. */
  readonly source: number | undefined;
}

/**
 * One member's records of the cluster, as a log in which each address has its latest change.
 *
 * A member is never removed on another member's word. A record that says `dead` counts as a
 * suspicion, so each member gives the suspect its own full time to refute it. This keeps a node that
 * was cut off, and has given everyone else up, from emptying their lists when it returns.
 */
export class MemberTable {
  /** The sequence number of the last change. */
  sequence = 0;
  checksum = 0;
  /** The records of the members that are on the list. */
  readonly listed: Map<Endpoint, MemberRecord> = new Map();
  /** When each tombstone was made, oldest first. */
  readonly tombstones: Map<Endpoint, number> = new Map();
  #self: MemberRecord;
  /** In the order of their sequence numbers. */
  readonly #log = new Map<Endpoint, TableEntry>();
  /** When each suspicion began here, oldest first. */
  readonly #suspects = new Map<Endpoint, number>();
  /** The highest incarnation of the records that have contradicted this member's own. */
  #toRefute = -1;
  #nextRivalAt = -Infinity;
  readonly #now: () => number;
  readonly #onChange: (listChanged: boolean) => void;

  /** `onChange` is told of each change to the log, and whether it adds or removes a member. */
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

  /** Takes a record that the member with the id `source` has sent. */
  merge(record: MemberRecord, source: number): void {
    const known = this.get(record.address);
    if (known !== undefined && !supersedes(record, known)) {
      // The sender lists a member that is gone. Logging the tombstone again sends it the news, and
      // after a partition it makes that member refute its death.
      if (!isListed(known) && record.status === "alive") this.#put(known);
    } else if (record.address === this.#self.address) {
      this.#toRefute = Math.max(this.#toRefute, record.incarnation);
      if (record.id === this.#self.id || this.#now() >= this.#nextRivalAt) this.#refute();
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

  /** Removes the suspects that have not refuted in time, and makes a refutation that was put off. */
  runTimers(): void {
    if (this.#now() >= this.#nextRivalAt) this.#refute();
    for (const [address, since] of this.#suspects) {
      if (this.#now() - since < SUSPICION_MS) break;
      this.#put({ ...this.get(address)!, status: "dead" });
    }
  }

  /** The changes that follow a cursor, without those that came from the member `reader`. */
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

  #refute(): void {
    if (this.#toRefute < this.#self.incarnation || this.#self.status !== "alive") return;
    this.#nextRivalAt = this.#now() + RIVAL_MS;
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
    else this.#bury(address);
    assertInvariant(
      this.#log.size === this.listed.size + this.tombstones.size,
      "each record in the log is either listed or a tombstone",
    );
    assertInvariant(this.listed.size <= MAX_LISTED, "the list never exceeds its bound");
    this.#onChange(listedBefore?.id !== this.listed.get(address)?.id);
  }

  #bury(address: Endpoint): void {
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
