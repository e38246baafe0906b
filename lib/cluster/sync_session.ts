import type { Endpoint } from "../base/endpoint.ts";
import type { RequestOptions } from "../service/call.ts";
import type { GossipChannel } from "./channel.ts";
import type { Cursor } from "./protocol.ts";
import type { MemberTable } from "./table.ts";

/**
 * A session's first request carries this many of the most recently changed records. That often makes
 * the two members' tables equal, so that they need not exchange the whole tables.
 */
const OPENING_CHANGES = 8;

/**
 * Thrown when a different process, with another id, answers at the address of a session's member.
 */
export class ReplacedError extends Error {}

/**
 * Keeps the tables of two cluster members in agreement: this member's and one other's. A member's
 * table (`MemberTable`) has a record for each member of the cluster. The table numbers its changes,
 * so it can also be read as a log, in pages that each hold a bounded number of records.
 *
 * The first exchange compares the checksums of the two tables. If they differ, both logs are sent
 * from their beginnings. From then on, each member is sent each new change only once.
 */
export class SyncSession {
  readonly address: Endpoint;
  /** The other member's id, once it is known. */
  id: number | undefined;
  /** Whether the other member had finished joining its cluster when it last replied. */
  joined = false;
  readonly #channel: GossipChannel;
  readonly #table: MemberTable;
  /**
   * How far this member's log has been sent (`pushed`), and how far the other member's has been
   * read (`pulled`). It is unset until the first reply.
   */
  #cursors: { readonly pushed: Cursor; readonly pulled: Cursor } | undefined;
  #more = true;

  constructor(channel: GossipChannel, table: MemberTable, address: Endpoint, id?: number) {
    this.#channel = channel;
    this.#table = table;
    this.address = address;
    this.id = id;
  }

  /** Whether another exchange is needed: there has been none yet, or the last one left pages unsent. */
  get more(): boolean {
    return this.#more;
  }

  /** Whether this member has changes that the other has not been sent. */
  get hasUnsentChanges(): boolean {
    if (this.#cursors === undefined) return true;
    const { pushed, pulled } = this.#cursors;
    const { records, sequence } = this.#table.page(pushed, this.id);
    if (records.length > 0) return true;
    this.#cursors = { pushed: { after: sequence, start: pushed.start }, pulled };
    return false;
  }

  /** Sends one page of changes, and receives one. Calls of this method must not overlap. */
  async exchange(options?: RequestOptions): Promise<void> {
    const [table, cursors] = [this.#table, this.#cursors];
    const { checksum, sequence, self: { address, id } } = table;
    const page = cursors && table.page(cursors.pushed, this.id);
    const records = page?.records ?? table.latest(OPENING_CHANGES);
    const request = {
      from: { address, id },
      to: this.id,
      checksum,
      cursor: cursors?.pulled,
      records,
    };
    const isKnown = (address: Endpoint): boolean => table.get(address) !== undefined;
    const reply = await this.#channel.sync(this.address, request, isKnown, options);
    if (reply.id !== (this.id ??= reply.id)) {
      throw new ReplacedError(`Another member has the address ${this.address} now`);
    }
    this.joined = reply.joined;
    for (const record of reply.records) table.merge(record, reply.id);
    const equal = reply.checksum === checksum;
    this.#more = !equal && (page === undefined || page.more || reply.more);
    this.#cursors = {
      pushed: {
        after: equal ? sequence : page?.sequence ?? 0,
        start: cursors?.pushed.start ?? sequence,
      },
      pulled: {
        after: equal || cursors ? reply.sequence : 0,
        start: cursors?.pulled.start ?? reply.sequence,
      },
    };
  }
}
