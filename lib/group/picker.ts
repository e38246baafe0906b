import { type RequestFailure, RequestFailureReason } from "../base/errors.ts";
import type { Balancer } from "./balancer.ts";
import { type FailureKind, isFreeToRetry } from "./failure_kind.ts";
import type { Member } from "./member.ts";
import { type Digest, orderFor } from "./rendezvous.ts";
import type { GroupVerbStats } from "./verb_stats.ts";

/**
 * The least healthy kind of peer that a call accepts, from best to worst. A peer of one level is
 * picked only if there is none of a better level.
 */
export enum Eligibility {
  /** A peer that is up, and is not ejected (avoided for a while after failures) for this verb. */
  GOOD,
  /** A peer that is up, even if it is ejected. */
  EJECTED,
  /** A peer that is not known to be down. */
  SUSPECT,
  /** Any peer. */
  DOWN,
}

/**
 * Chooses the peers for one request or subscription, and records their failures in the group's
 * statistics. A "keyed" call has a routing key, and goes to the key's owner, which is the first
 * peer in the order that `rendezvous.ts` gives for the key.
 */
export class Picker {
  /** The peers that the call has been sent to. */
  readonly tried: Set<Member> = new Set();
  readonly stats: GroupVerbStats;
  readonly #balancer: Balancer;
  readonly #key: Digest | undefined;

  constructor(balancer: Balancer, stats: GroupVerbStats, key: Digest | undefined) {
    this.#balancer = balancer;
    this.stats = stats;
    this.#key = key;
  }

  get keyed(): boolean {
    return this.#key !== undefined;
  }

  /**
   * Picks the peer for the next attempt, among those that are not in `except` and are at least as
   * healthy as `accept`. Returns `undefined` if there is none. A call without a key draws two peers
   * at random and takes the better ("power of two choices").
   */
  pick(accept: Eligibility, except: ReadonlySet<Member> = this.tried): Member | undefined {
    if (this.#key !== undefined) return this.#pickOwner(this.#key, accept);
    const { clock, settings: { random } } = this.#balancer.service.parts;
    const now = clock.now();
    let choices: Member[] = [];
    for (const member of this.#balancer.members.values()) {
      const rank = this.#rank(member, now);
      if (rank > accept || except.has(member)) continue;
      if (rank < accept) [accept, choices] = [rank, []];
      choices.push(member);
    }
    if (choices.length < 2) return choices[0];
    const [a, b] = [0, 1].map(() => choices.splice(Math.floor(random() * choices.length), 1)[0]);
    return this.stats.better(a, b, now, random);
  }

  /** Removes the peers that are up from `tried`, and returns whether there were any. */
  forgetRecovered(): boolean {
    const recovered = [...this.tried].filter(({ health }) => health === "up");
    for (const member of recovered) this.tried.delete(member);
    return recovered.length > 0;
  }

  /** Updates the peer's health or score after the failure of an attempt that began at `began`. */
  onFailure(member: Member, failure: RequestFailure, kind: FailureKind, began: number): void {
    const { service: { parts: { clock, reachability, local } }, members } = this.#balancer;
    if (kind !== "unreachable") {
      // A keyed call may fail because of its key, which says nothing about the peer's other calls.
      if (this.keyed) return;
      // A peer with a faulty codec fails calls very fast. Unless that counts as an error, the peer
      // would look like the best one, and attract more calls.
      if (kind === "invalid" && failure.remote) kind = "error";
      this.stats.onFailure(member, kind, began, clock.now(), members.values());
    } else if (
      failure.reason === RequestFailureReason.NODE_DOWN && reachability.isDown(member.peer)
    ) {
      member.onDown(failure.cause ?? failure);
    } else if (!local.stopping) {
      member.suspect();
      member.recheck(clock.now());
    }
  }

  /**
   * Whether this kind of failure allows trying another peer. The caller must also check that
   * sending the call again is safe, which it is if no handler may have run or the verb is
   * idempotent.
   */
  movesOnAfter(kind: FailureKind): boolean {
    return this.keyed ? kind === "unreachable" : kind !== "invalid" && kind !== "timeout";
  }

  /**
   * Charges a retry to the budget if this kind of failure requires it, and counts the retry in the
   * metrics. Returns false if the budget does not allow the retry.
   */
  allowRetry(kind: FailureKind): boolean {
    const allowed = isFreeToRetry(kind) || this.stats.trySpend();
    this.#balancer.counts[allowed ? "retries" : "overBudget"]++;
    return allowed;
  }

  #rank(member: Member, now: number): Eligibility {
    if (member.health !== "up") {
      return member.health === "down" ? Eligibility.DOWN : Eligibility.SUSPECT;
    }
    return this.stats.scoreOf(member).isEjected(now) ? Eligibility.EJECTED : Eligibility.GOOD;
  }

  /**
   * Returns the first peer in the key's order that is not down. If the call has already tried that
   * peer, there is no result, since the key moves on only once its owner is known to be down. If
   * all peers are down and `accept` allows it, the first untried one is returned.
   */
  #pickOwner(key: Digest, accept: Eligibility): Member | undefined {
    const order = orderFor(key);
    let best: Member | undefined;
    for (const member of this.#balancer.members.values()) {
      const down = member.health === "down";
      if (down && (accept < Eligibility.DOWN || this.tried.has(member))) continue;
      if (best === undefined) best = member;
      else if (down === (best.health === "down") ? order(member, best) < 0 : !down) best = member;
    }
    return best && this.tried.has(best) ? undefined : best;
  }
}
