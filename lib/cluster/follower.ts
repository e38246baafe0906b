import type { Endpoint } from "../base/endpoint.ts";
import type { GossipChannel } from "./channel.ts";
import type { Membership } from "./membership.ts";
import type { Cursor, SyncReply } from "./protocol.ts";
import { isListed, type MemberRecord, updateChecksum } from "./record.ts";
import type { Seeds } from "./seeds.ts";
import { MAX_LISTED } from "./table.ts";

/** The interval at which the followed member is asked for changes. */
const POLL_MS = 500;
/**
 * If a poll has no answer for this long, the follower also asks other members for their lists. The
 * number that it asks doubles with each poll, up to `MAX_CANDIDATES`.
 */
const OVERDUE_MS = 1_000;
const MAX_CANDIDATES = 8;
/**
 * If no member has answered for this long, the seeds are tried too. They come last because a seed
 * that has just restarted may list only itself.
 */
const SEEDS_AFTER_MS = 4_000;
/**
 * For this long after a member has been declared dead, `#checkForLargerList` may still ask it for
 * its list. Asking for longer is pointless: an answer that comes only later means that a partition
 * has ended, and the members merge their lists without the follower's help.
 */
const RECHECK_DEAD_MS = 3_000;

/**
 * A copy of one member's list. `address` and `id` identify that member, and `cursor` is the
 * position in its log of changes up to which the copy is complete.
 */
interface Copy {
  readonly address: Endpoint;
  readonly id: number;
  readonly cursor: Cursor;
  readonly records: ReadonlyMap<Endpoint, MemberRecord>;
  readonly checksum: number;
}

/**
 * The membership of a service that does not listen. A follower polls one member to keep a copy of
 * that member's list, and is not on any list itself.
 */
export class Follower implements Membership {
  readonly address: undefined = undefined;
  readonly #channel: GossipChannel;
  readonly #seeds: Seeds;
  readonly #onListChange: () => void;
  /** The members to which a request is in flight. */
  readonly #asking = new Set<Endpoint>();
  /** The members that the followed member has recently declared dead, with the time of each. */
  readonly #recentlyDead = new Map<Endpoint, { readonly id: number; readonly at: number }>();
  #copy: Copy | undefined;
  /** When a member's list was last fetched successfully. */
  #answeredAt = 0;
  /** How many other members the last poll asked while the followed member was not answering. */
  #candidates = 1;

  constructor(channel: GossipChannel, seeds: Seeds, onListChange: () => void) {
    this.#channel = channel;
    this.#seeds = seeds;
    this.#onListChange = onListChange;
  }

  get listed(): ReadonlyMap<Endpoint, MemberRecord> {
    return this.#copy?.records ?? new Map();
  }

  async contact(seed: Endpoint): Promise<"joined"> {
    await this.#follow(seed);
    return "joined";
  }

  onJoined(): void {
    this.#channel.after(POLL_MS, () => this.#poll());
    this.#channel.after(
      10 * POLL_MS * (1 + this.#channel.random()),
      () => this.#switchToRandomMember(),
    );
  }

  stop(): Promise<void> {
    this.#channel.close();
    return Promise.resolve();
  }

  #poll(): void {
    const [channel, { address, records }] = [this.#channel, this.#copy!];
    const silentMs = channel.clock.now() - this.#answeredAt - POLL_MS;
    const others = (count: number): Endpoint[] =>
      channel.sample([...records.keys()].filter((other) => !this.#asking.has(other)), count);
    const follow = (other: Endpoint): unknown => this.#follow(other).catch(() => {});
    channel.after(POLL_MS, () => this.#poll());
    if (!this.#asking.has(address)) this.#follow(address).catch(() => others(2).forEach(follow));
    if (silentMs < OVERDUE_MS) return this.#checkForLargerList();
    this.#candidates = Math.min(2 * this.#candidates, MAX_CANDIDATES);
    const room = Math.max(0, 2 * MAX_CANDIDATES - this.#asking.size);
    others(Math.min(this.#candidates, room)).forEach(follow);
    if (silentMs >= SEEDS_AFTER_MS) channel.sample(this.#seeds.addresses, 1).forEach(follow);
  }

  /**
   * If the followed member has declared two thirds of its list dead within `RECHECK_DEAD_MS`, it
   * may itself be the one that is cut off. So the follower asks one of the supposedly dead members
   * for its list, and follows that member if the list is longer than the current one.
   */
  #checkForLargerList(): void {
    const [{ listed }, now] = [this, this.#channel.clock.now()];
    for (const [address, { at }] of this.#recentlyDead) {
      if (listed.has(address) || now - at > RECHECK_DEAD_MS) this.#recentlyDead.delete(address);
    }
    if (this.#recentlyDead.size < 2 * listed.size || this.#asking.size > MAX_CANDIDATES) return;
    const [[address, { id }]] = this.#channel.sample(this.#recentlyDead, 1);
    if (this.#asking.has(address)) return;
    this.#asking.add(address);
    this.#ask(address, 0).then((reply) =>
      reply.id === id ? this.#fetchAll(address, reply) : undefined
    )
      .then((copy) => copy && copy.records.size > this.listed.size && this.#adopt(copy), () => {})
      .finally(() => this.#asking.delete(address));
  }

  /**
   * Switches to a random member with the same list, so that the seeds do not serve every follower.
   */
  async #switchToRandomMember(): Promise<void> {
    const [address] = this.#channel.sample(this.listed.keys(), 1);
    const reply = await this.#ask(address, this.#copy!.checksum).catch(() => undefined);
    if (reply?.checksum !== this.#copy!.checksum || !reply.joined) return;
    const cursor = { after: reply.sequence, start: reply.sequence };
    this.#copy = { ...this.#copy!, address, id: reply.id, cursor };
  }

  /**
   * Copies a member's list, and follows that member from now on. The result is discarded if another
   * member's list has been adopted in the meantime.
   */
  async #follow(address: Endpoint): Promise<void> {
    if (this.#asking.has(address)) return;
    const before = this.#copy;
    this.#asking.add(address);
    const copy = await this.#fetch(address, before).finally(() => this.#asking.delete(address));
    if (this.#copy === before) this.#adopt(copy);
  }

  #adopt(copy: Copy): void {
    const before = this.#copy;
    this.#copy = copy;
    this.#answeredAt = this.#channel.clock.now();
    this.#candidates = 1;
    if (copy.records !== before?.records) this.#onListChange();
  }

  /**
   * Fetches a member's list. If `last` was copied from the same member, only the changes since then
   * are fetched.
   */
  async #fetch(address: Endpoint, last: Copy | undefined): Promise<Copy> {
    const known = last?.address === address ? last : undefined;
    const first = await this.#ask(address, last?.checksum ?? 0, known);
    const { id, sequence } = first;
    if (!first.joined) throw new Error("it has not joined its cluster yet");
    if (first.checksum === last?.checksum) {
      return { ...last, address, id, cursor: { after: sequence, start: sequence } };
    }
    if (known?.id === id) {
      const copy = await this.#readPages(known, first);
      if (copy !== undefined) return copy;
    } else if (last !== undefined && this.#isUnlistedProcess(address, id, last)) {
      throw new Error("another member has its address now");
    }
    return await this.#fetchAll(address, first);
  }

  /** Fetches the whole list of the member that has given this reply. */
  async #fetchAll(address: Endpoint, { id, sequence }: SyncReply): Promise<Copy> {
    const cursor = { after: 0, start: sequence };
    const empty = { address, id, cursor, records: new Map(), checksum: 0 };
    return await this.#readPages(empty, await this.#ask(address, 0, empty)) ??
      Promise.reject(new Error("its list does not match its checksum"));
  }

  /**
   * Whether the process with this address and id is missing from the list in `last`, and so may
   * belong to another cluster. A seed is trusted all the same once no member has answered for
   * `SEEDS_AFTER_MS`.
   */
  #isUnlistedProcess(address: Endpoint, id: number, last: Copy): boolean {
    const seedWillDo = this.#channel.clock.now() - this.#answeredAt >= SEEDS_AFTER_MS &&
      this.#seeds.addresses.includes(address);
    return last.records.get(address)?.id !== id && !seedWillDo;
  }

  /**
   * Applies `reply` to a copy, and fetches and applies any further pages. Returns the new copy, or
   * `undefined` if that does not match the member's checksum or is otherwise unusable.
   */
  async #readPages(copy: Copy, reply: SyncReply): Promise<Copy | undefined> {
    const records = new Map(copy.records);
    for (let { checksum } = copy; reply.id === copy.id && records.size <= MAX_LISTED;) {
      for (const record of reply.records) {
        checksum = updateChecksum(checksum, records.get(record.address), record);
        if (record.status === "dead" && records.has(record.address)) {
          this.#recentlyDead.set(record.address, { id: record.id, at: this.#channel.clock.now() });
        }
        if (isListed(record)) records.set(record.address, record);
        else records.delete(record.address);
      }
      copy = { ...copy, cursor: { ...copy.cursor, after: reply.sequence }, records, checksum };
      if (!reply.more) return reply.checksum === checksum && records.size > 0 ? copy : undefined;
      reply = await this.#ask(copy.address, checksum, copy);
    }
  }

  #ask(address: Endpoint, checksum: number, copy?: Copy): Promise<SyncReply> {
    const request = { to: copy?.id, checksum, cursor: copy?.cursor, records: [] };
    const isKnown = (address: Endpoint): boolean => this.#copy?.records.has(address) ?? false;
    return this.#channel.sync(address, request, isKnown, { failFast: true });
  }
}
