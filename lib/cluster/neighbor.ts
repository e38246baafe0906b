import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { GossipChannel } from "./channel.ts";
import type { MemberRecord } from "./record.ts";
import { ReplacedError, SyncSession } from "./sync_session.ts";
import type { MemberTable } from "./table.ts";

/** A neighbor is probed this often while there is no news to send. */
const PROBE_INTERVAL_MS = 1_500;
/** An exchange that has failed is tried again after this long. */
const RETRY_MS = 250;
/** After this long with no answer, other members are asked to probe. They have as long again. */
const OVERDUE_MS = 1_000;

/** What a neighbor needs of the member that watches it. */
export interface Watcher {
  readonly channel: GossipChannel;
  readonly table: MemberTable;
  /** The time, without the stretches for which this process was held up. */
  now(): number;
  /** Members that could probe a neighbor on this member's behalf. */
  helpers(): Endpoint[];
  /** Called when a neighbor has more to send or fetch. */
  onNews(): void;
  /** Called when another member has answered at a neighbor's address. */
  onReplaced(address: Endpoint): void;
}

/** A member that this one gossips with, and probes as SWIM does: directly, and then through others. */
export class Neighbor {
  readonly id: number;
  readonly #watcher: Watcher;
  readonly #session: SyncSession;
  #exchanging = false;
  #probingIndirectly = false;
  #dueAt = -Infinity;
  /** When the oldest exchange began that no answer has followed. */
  #unansweredSince = Infinity;
  /** When it was last shown to be alive by other means: through a helper, or by a refutation. */
  #vouchedAt = -Infinity;
  #incarnation: number;

  constructor(watcher: Watcher, { address, id, incarnation }: MemberRecord) {
    this.#watcher = watcher;
    this.#session = new SyncSession(watcher.channel, watcher.table, address, id);
    this.id = id;
    this.#incarnation = incarnation;
  }

  /** Whether it has left a direct probe unanswered for too long. */
  get overdue(): boolean {
    return this.#watcher.now() - this.#unansweredSince >= OVERDUE_MS;
  }

  /** Starts an exchange if a probe is due, or if there is news and the last exchange went well. */
  gossip(): void {
    if (this.#exchanging) return;
    const answering = this.#unansweredSince === Infinity;
    const news = answering && (this.#session.more || this.#session.hasNews);
    if (news || this.#watcher.now() >= this.#dueAt) this.#exchange();
  }

  /** Asks others to probe a neighbor that is overdue, and suspects it if that brings no answer. */
  judge(): void {
    const { table } = this.#watcher;
    const [now, { address }] = [this.#watcher.now(), this.#session];
    const { incarnation, status } = table.get(address)!;
    if (incarnation !== this.#incarnation) {
      [this.#incarnation, this.#vouchedAt] = [incarnation, now];
    }
    const silentMs = now - Math.max(this.#unansweredSince, this.#vouchedAt);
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
      if (this.#session.more || this.#session.hasNews) watcher.onNews();
    } catch (error) {
      this.#dueAt = watcher.now() + RETRY_MS;
      // A limit on either side has refused the request, which is no sign of a failed member.
      if (isOverload(error)) this.#vouchedAt = watcher.now();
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
      watcher.helpers().map(async (helper) => {
        const alive = await watcher.channel.probe(helper, probe, { timeoutMs: OVERDUE_MS });
        if (alive) this.#vouchedAt = watcher.now();
      }),
    );
    this.#probingIndirectly = false;
  }
}

function isOverload(error: unknown): boolean {
  if (!(error instanceof RequestFailure)) return false;
  return error.reason === RequestFailureReason.OVERLOADED;
}
