import { type RequestFailure, RequestFailureReason } from "../base/errors.ts";
import type { Balancer } from "./balancer.ts";
import { type FailureKind, isFreeToRetry } from "./failure_kind.ts";
import type { Member } from "./member.ts";
import { type Digest, orderFor } from "./rendezvous.ts";
import type { GroupVerbStats } from "./verb_stats.ts";

/** How poor a peer may be and still be picked. Each is tried only if there is no better one. */
export enum Eligibility {
  /** A peer that is up, and is not ejected for this verb. */
  GOOD,
  /** A peer that is up, even if it is ejected. */
  EJECTED,
  /** A peer that is not known to be down. */
  DOUBTED,
  /** Any peer. */
  DOWN,
}

/** Chooses the peers for one request or subscription, and passes on what their failures teach. */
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

  /** The peer for the next attempt, if there is one. It is none of `except`. */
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

  /** Lets the peers that are up be tried again. Returns whether there was one. */
  forgetRecovered(): boolean {
    const recovered = [...this.tried].filter(({ health }) => health === "up");
    for (const member of recovered) this.tried.delete(member);
    return recovered.length > 0;
  }

  /** Learns from an attempt that began at `began`, and has failed. */
  onFailure(member: Member, failure: RequestFailure, kind: FailureKind, began: number): void {
    const { service: { parts: { clock, reachability, local } }, members } = this.#balancer;
    if (kind !== "unreachable") {
      // The failures of a keyed call may be the key's, and say nothing about the peer's other calls.
      if (this.keyed) return;
      // A peer whose codec is at fault fails at once, and must not draw calls for it.
      if (kind === "invalid" && failure.remote) kind = "error";
      this.stats.onFailure(member, kind, began, clock.now(), members.values());
    } else if (
      failure.reason === RequestFailureReason.NODE_DOWN && reachability.isDown(member.peer)
    ) {
      member.onDown(failure.cause ?? failure);
    } else if (!local.stopping) {
      member.doubt();
      member.recheck(clock.now());
    }
  }

  /** Whether a call may go on to another peer after this kind of failure, as far as the kind tells. */
  movesOnAfter(kind: FailureKind): boolean {
    return this.keyed ? kind === "unreachable" : kind !== "invalid" && kind !== "timeout";
  }

  /** Counts a retry after this kind of failure. Returns false if the budget does not allow it. */
  allowRetry(kind: FailureKind): boolean {
    const allowed = isFreeToRetry(kind) || this.stats.trySpend();
    this.#balancer.counts[allowed ? "retries" : "overBudget"]++;
    return allowed;
  }

  #rank(member: Member, now: number): Eligibility {
    if (member.health !== "up") {
      return member.health === "down" ? Eligibility.DOWN : Eligibility.DOUBTED;
    }
    return this.stats.scoreOf(member).isEjected(now) ? Eligibility.EJECTED : Eligibility.GOOD;
  }

  /** The key's first peer that is not down. There is none while that one has failed the call and is in doubt. */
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
