import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import type { HandlerContext } from "../message/handler.ts";
import type { GossipChannel } from "./channel.ts";
import type { Membership, SeedState } from "./membership.ts";
import { Neighbor, type Watcher } from "./neighbor.ts";
import { PROBE, readProbe, readSyncRequest, SYNC, type SyncReply } from "./protocol.ts";
import { MAX_MEMBERS, type MemberRecord } from "./record.ts";
import { Rings } from "./rings.ts";
import type { Seeds } from "./seeds.ts";
import { SyncSession } from "./sync_session.ts";
import { MemberTable } from "./table.ts";

/** The interval at which a member checks its timeouts and starts the probes that are due. */
const TICK_MS = 250;
/** Changes are collected for this long before they are gossiped, so that they share messages. */
const BATCH_MS = 50;
/** How many other members are asked to probe a neighbor that has not answered. */
const INDIRECT_PROBERS = 2;
/**
 * The interval at which a member tries to reach the seeds that are not on its list, and the members
 * that it has declared dead.
 */
const RECONNECT_MS = 2_000;
/**
 * In each `RECONNECT_MS`, about this many members of the whole cluster, chosen at random, try the
 * seeds that are not on the list. If all members did, a large cluster would flood its seeds.
 */
const SEED_RETRIERS = 3;
/**
 * A member that was declared dead may only be behind a partition, so it is retried for this long.
 */
const RECONNECT_FOR_MS = 24 * 3_600_000;
/**
 * After two members have exchanged whole lists, they make up to this many more exchanges. The extra
 * exchanges carry the refutations of members that have just learned that they were declared dead.
 */
const SETTLING_ROUNDS = 2;
/**
 * A departure is announced in up to this many rounds, to more members each time, until one member
 * has acknowledged it. Each round has a timeout of `LEAVE_ROUND_MS`.
 */
const LEAVE_ROUNDS = 3;
const LEAVE_ROUND_MS = 500;
/**
 * The announcement of a departure includes this many of the latest changes to the list, since the
 * departing member will not be there to gossip them later.
 */
const LEAVE_CHANGES = 64;

/**
 * The membership of a service that listens. It answers other members' gossip, probes its neighbors
 * (the few members that `Rings` assigns to it), and reconnects the cluster after a partition.
 */
export class Gossiper implements Membership, Watcher {
  readonly channel: GossipChannel;
  readonly table: MemberTable;
  readonly #seeds: Seeds;
  readonly #unregister: (() => void)[];
  readonly #neighbors = new Map<Endpoint, Neighbor>();
  /**
   * The exchanges of whole lists that are in progress, with seeds and with members declared dead.
   */
  readonly #fullSyncs = new Map<Endpoint, Promise<SyncSession>>();
  /** The id of the member that last answered at each seed's address. */
  readonly #seedIds = new Map<Endpoint, number>();
  #rings: Rings;
  #ringsStale = true;
  /** Whether a timer is set to gossip the changes that are being collected. */
  #gossipScheduled = false;
  #joined = false;
  /**
   * The time of the last tick on two clocks. `at` is by the service's clock, and `steady` is by
   * `now()`, which leaves out the periods in which this process was stalled.
   */
  #tick: { readonly at: number; readonly steady: number };
  #reconnectAt = RECONNECT_MS;

  constructor(
    channel: GossipChannel,
    seeds: Seeds,
    own: Pick<MemberRecord, "meta" | "name">,
    onListChange: () => void,
  ) {
    const { service, clock, random } = this.channel = channel;
    const [{ address }, date] = [service, Math.floor(clock.wallTime())];
    // Adding the date gives a restarted process a new id even if `random` has the same seed.
    const id = Math.floor(random() * 2 ** 48) + date;
    this.#seeds = seeds;
    this.#tick = { at: clock.now(), steady: 0 };
    this.#rings = new Rings(address);
    this.#unregister = [
      service.handle(SYNC, (request) => this.#onSync(request)),
      service.handle(PROBE, (request, context) => this.#onProbe(request, context)),
    ];
    const self = { address, id, incarnation: date, status: "alive", ...own } as const;
    this.table = new MemberTable(self, () => this.now(), (listChanged) => {
      this.#ringsStale ||= listChanged;
      this.onChangesPending();
      if (listChanged) onListChange();
    });
    channel.after(TICK_MS * random(), () => this.#onTick());
  }

  get listed(): ReadonlyMap<Endpoint, MemberRecord> {
    return this.table.listed;
  }

  get address(): Endpoint {
    return this.table.self.address;
  }

  /**
   * Returns the time that is used for the timeouts of probes and suspicions. It advances by at most
   * two ticks while this process is stalled, since a stalled process cannot read replies and must
   * not blame other members for that.
   */
  now(): number {
    return this.#tick.steady + Math.min(this.channel.clock.now() - this.#tick.at, 2 * TICK_MS);
  }

  indirectProbers(): Endpoint[] {
    const answering = [...this.#neighbors].filter(([, { overdue }]) => !overdue);
    return this.channel.sample(answering, INDIRECT_PROBERS).map(([address]) => address);
  }

  onChangesPending(): void {
    if (this.#gossipScheduled) return;
    this.#gossipScheduled = true;
    this.channel.after(BATCH_MS, () => {
      this.#gossipScheduled = false;
      this.#gossip();
    });
  }

  /**
   * Called when a different process has answered at a neighbor's address. Contacts that process if
   * the address is a seed. Any other new process might belong to another cluster, so it has to join
   * by itself.
   */
  onReplaced(address: Endpoint): void {
    if (this.#seeds.addresses.includes(address)) this.contact(address).catch(() => {});
  }

  async contact(seed: Endpoint): Promise<SeedState> {
    const { id, joined } = await this.#fullSync(seed);
    this.#seedIds.set(seed, id!);
    if (id === this.table.self.id) return "self";
    return joined ? "joined" : "joining";
  }

  onJoined(): void {
    this.#joined = true;
  }

  async stop(announce: boolean): Promise<void> {
    const { table, channel } = this;
    channel.close();
    for (const unregister of this.#unregister) unregister();
    if (!announce) return;
    table.updateSelf({ status: "left" });
    const { self: { address, id }, checksum } = table;
    const request = { from: { address, id }, checksum, records: table.latest(LEAVE_CHANGES) };
    // During a graceful shutdown, a request may be sent only if it has the option `parent`, which
    // is normally the context of a running handler. So a minimal `parent` is passed here.
    const options = { parent: { timeLeftMs: LEAVE_ROUND_MS }, failFast: true, signal: undefined };
    const notNotified = new Set(table.listed.keys());
    let peers = [...this.#neighbors.keys()].filter((peer) => notNotified.has(peer));
    for (let round = 0; round < LEAVE_ROUNDS && notNotified.size > 0; round++) {
      if (round > 0 || peers.length === 0) peers = channel.sample(notNotified, 4 << round);
      const results = await Promise.allSettled(peers.map((peer) => {
        notNotified.delete(peer);
        const to = table.get(peer)?.id;
        return channel.sync(peer, { ...request, to }, this.#isKnown, options);
      }));
      if (results.some(({ status }) => status === "fulfilled")) return;
    }
  }

  readonly #isKnown = (address: Endpoint): boolean => this.table.get(address) !== undefined;

  #onSync(payload: unknown): SyncReply {
    const { table } = this;
    const { from, to, checksum, cursor, records } = readSyncRequest(payload, this.#isKnown);
    const { id } = table.self;
    const meant = (to ?? id) === id && from?.id !== id;
    if (meant && from !== undefined) {
      if (table.listed.size >= MAX_MEMBERS && !table.listed.has(from.address)) {
        const message = `The cluster is full: it has ${MAX_MEMBERS} members`;
        throw RequestFailure.declined(RequestFailureReason.OVERLOADED, message);
      }
      for (const record of records) table.merge(record, from.id);
    }
    const page = meant && cursor !== undefined && checksum !== table.checksum
      ? table.page(cursor, from?.id)
      : { records: [], sequence: table.sequence, more: false };
    return { id, checksum: table.checksum, joined: this.#joined, ...page };
  }

  /**
   * Answers a probe for this member, or relays it to another. It relays only to a listed member, so
   * that a peer cannot make this node dial an arbitrary address.
   */
  #onProbe(payload: unknown, parent: HandlerContext): boolean | Promise<boolean> {
    const { address, id, relay } = readProbe(payload, this.#isKnown);
    if (id === this.table.self.id) return true;
    if (!relay || this.table.listed.get(address)?.id !== id) return false;
    return this.channel.probe(address, { address, id, relay: false }, { parent });
  }

  #onTick(): void {
    const { channel, table } = this;
    this.#tick = { steady: this.now(), at: channel.clock.now() };
    channel.after(TICK_MS, () => this.#onTick());
    if (channel.service.address !== this.address) this.#moveTo(channel.service.address);
    table.runTimers();
    this.#gossip();
    for (const neighbor of this.#neighbors.values()) neighbor.checkLiveness();
    if (this.now() < this.#reconnectAt) return;
    this.#reconnectAt = this.now() + RECONNECT_MS;
    this.#retrySeeds();
    this.#retryDead();
  }

  /**
   * Handles a change of this node's own address, as when the host name in `broadcastAddress`
   * resolves to a new one. The old address leaves the cluster, and the new one joins.
   */
  #moveTo(address: Endpoint): void {
    const { table } = this;
    const incarnation = Math.max(table.self.incarnation, table.get(address)?.incarnation ?? 0) + 1;
    table.updateSelf({ status: "left" });
    table.updateSelf({ address, incarnation, status: "alive" });
    this.#rings = new Rings(address);
  }

  /** Brings the set of neighbors up to date, and starts the exchanges that are due. */
  #gossip(): void {
    const [neighbors, { listed }] = [this.#neighbors, this.table];
    if (this.#ringsStale) this.#rings.update(listed);
    this.#ringsStale = false;
    const watched = this.#rings.watched((address) => neighbors.get(address)?.overdue ?? false);
    for (const [address, { id }] of neighbors) {
      if (!watched.has(address) || listed.get(address)!.id !== id) neighbors.delete(address);
    }
    for (const address of watched) {
      if (!neighbors.has(address)) neighbors.set(address, new Neighbor(this, listed.get(address)!));
    }
    for (const neighbor of neighbors.values()) neighbor.gossip();
  }

  /** Tries a seed that is not on the list, since it may have started a cluster of its own. */
  #retrySeeds(): void {
    const { channel, table: { listed } } = this;
    if (channel.random() * listed.size > SEED_RETRIERS) return;
    const [seeds, ids] = [
      this.#seeds.addresses,
      new Set(Array.from(listed.values(), ({ id }) => id)),
    ];
    for (const seed of this.#seedIds.keys()) if (!seeds.includes(seed)) this.#seedIds.delete(seed);
    const absent = seeds.filter((seed) => !listed.has(seed) && !ids.has(this.#seedIds.get(seed)!));
    for (const seed of channel.sample(absent, 2)) this.contact(seed).catch(() => {});
  }

  /**
   * Tries one of the dead members that would be a neighbor if it were alive. The random choice
   * favours the members that were declared dead most recently.
   */
  #retryDead(): void {
    const { table, channel } = this;
    const dead = [...table.tombstones].filter(([address, since]) =>
      this.now() - since < RECONNECT_FOR_MS && table.get(address)!.status === "dead" &&
      !this.#fullSyncs.has(address) && this.#rings.wouldWatch(address)
    );
    if (dead.length === 0) return;
    const [address] = dead.at(-1 - Math.floor(dead.length * channel.random() ** 3))!;
    this.#fullSync(address, table.get(address)!.id).catch(() => {});
  }

  /**
   * Exchanges whole lists with the member at an address, and resolves to the finished session. If
   * `id` is given, this rejects when a process with another id answers.
   */
  #fullSync(address: Endpoint, id?: number): Promise<SyncSession> {
    const run = async (): Promise<SyncSession> => {
      const session = new SyncSession(this.channel, this.table, address, id);
      const options = { failFast: true };
      do await session.exchange(options); while (session.more && session.id !== this.table.self.id);
      for (let round = 0; round < SETTLING_ROUNDS && session.hasUnsentChanges; round++) {
        await session.exchange(options);
      }
      return session;
    };
    const fullSync = this.#fullSyncs.get(address) ??
      run().finally(() => this.#fullSyncs.delete(address));
    this.#fullSyncs.set(address, fullSync);
    return fullSync;
  }
}
