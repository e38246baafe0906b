import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { GossipChannel } from "./channel.ts";
import type { MemberRecord } from "./record.ts";
import { ReplacedError, SyncSession } from "./sync_session.ts";
import type { MemberTable } from "./table.ts";

/** The interval at which a neighbor is probed while there are no changes to send it. */
const PROBE_INTERVAL_MS = 1_500;
/** An exchange that has failed is tried again after this long. */
const RETRY_MS = 250;
/**
 * If a neighbor has not answered for this long, other members are asked to probe it. If they get no
 * answer in the same time again, the neighbor is suspected.
 */
const OVERDUE_MS = 1_000;

/** What a neighbor needs of the member that watches it. */
export interface Watcher {
  readonly channel: GossipChannel;
  readonly table: MemberTable;
  /** The current time, not counting the periods in which this process was stalled. */
  now(): number;
  /** Picks members that can probe a neighbor on this member's behalf. */
  indirectProbers(): Endpoint[];
  /** Called when there are more changes to send to a neighbor, or to fetch from it. */
  onChangesPending(): void;
  /** Called when a different process, with another id, has answered at a neighbor's address. */
  onReplaced(address: Endpoint): void;
}

/**
 * Another member that this member gossips with and monitors. As in SWIM, it is probed directly
 * first, and through other members if it does not answer. An exchange of gossip is the direct
 * probe.
 */
export class Neighbor {
  readonly id: number;
  readonly #watcher: Watcher;
  readonly #session: SyncSession;
  #exchanging = false;
  #probingIndirectly = false;
  /** When the next exchange is due, even if there are no changes to send. */
  #dueAt = -Infinity;
  /** When the first exchange since the last successful one began. `Infinity` if there is none. */
  #unansweredSince = Infinity;
  /**
   * When the neighbor was last shown to be alive without a successful exchange: by an indirect
   * probe, or by raising its incarnation, the version number that only a member itself can change.
   * A refusal as `OVERLOADED` counts too.
   */
  #confirmedAliveAt = -Infinity;
  #incarnation: number;

  constructor(watcher: Watcher, { address, id, incarnation }: MemberRecord) {
    this.#watcher = watcher;
    this.#session = new SyncSession(watcher.channel, watcher.table, address, id);
    this.id = id;
    this.#incarnation = incarnation;
  }

  /** Whether the neighbor has left a direct probe unanswered for `OVERDUE_MS`. */
  get overdue(): boolean {
    return this.#watcher.now() - this.#unansweredSince >= OVERDUE_MS;
  }

  /**
   * Starts an exchange if a probe is due, or if there are changes to send or fetch and the previous
   * exchange has succeeded.
   */
  gossip(): void {
    if (this.#exchanging) return;
    const answering = this.#unansweredSince === Infinity;
    const pending = answering && (this.#session.more || this.#session.hasUnsentChanges);
    if (pending || this.#watcher.now() >= this.#dueAt) this.#exchange();
  }

  /**
   * Asks other members to probe an overdue neighbor, and suspects it if they get no answer either.
   */
  checkLiveness(): void {
    const { table } = this.#watcher;
    const [now, { address }] = [this.#watcher.now(), this.#session];
    const { incarnation, status } = table.get(address)!;
    if (incarnation !== this.#incarnation) {
      [this.#incarnation, this.#confirmedAliveAt] = [incarnation, now];
    }
    const silentMs = now - Math.max(this.#unansweredSince, this.#confirmedAliveAt);
    if (silentMs >= 2 * OVERDUE_MS) table.suspect(address);
    else if (silentMs >= OVERDUE_MS && status === "alive") this.#probeIndirectly();
  }

  async #exchange(): Promise<void> {
    const watcher = this.#watcher;
    this.#exchanging = true;
    this.#unansweredSince = Math.min(this.#unansweredSince, watcher.now());
    try {
      await this.#session.exchange();
      this.#unansweredSince = Infinity;
      this.#dueAt = watcher.now() + PROBE_INTERVAL_MS;
      if (this.#session.more || this.#session.hasUnsentChanges) watcher.onChangesPending();
    } catch (error) {
      this.#dueAt = watcher.now() + RETRY_MS;
      // A request that is refused as overloaded, by either node, does not suggest that the neighbor
      // has failed.
      if (isOverload(error)) this.#confirmedAliveAt = watcher.now();
      if (error instanceof ReplacedError) watcher.onReplaced(this.#session.address);
    } finally {
      this.#exchanging = false;
    }
  }

  async #probeIndirectly(): Promise<void> {
    if (this.#probingIndirectly) return;
    const watcher = this.#watcher;
    const probe = { address: this.#session.address, id: this.id, relay: true };
    this.#probingIndirectly = true;
    await Promise.all(
      watcher.indirectProbers().map(async (prober) => {
        const alive = await watcher.channel.probe(prober, probe, { timeoutMs: OVERDUE_MS });
        if (alive) this.#confirmedAliveAt = watcher.now();
      }),
    );
    this.#probingIndirectly = false;
  }
}

function isOverload(error: unknown): boolean {
  if (!(error instanceof RequestFailure)) return false;
  return error.reason === RequestFailureReason.OVERLOADED;
}
