import type { FailureKind } from "./failure_kind.ts";
import { Latencies } from "./latencies.ts";
import type { Member } from "./member.ts";
import { type Moment, PeerScore } from "./peer_score.ts";

/** Each call earns one credit, and a retry or a hedged request costs this many. */
const RETRY_PRICE = 10;
const MAX_CREDIT = 10 * RETRY_PRICE;
/** A shed request counts as an answer this much slower than the peer's others. */
const SHED_SLOWNESS = 4;
/** A peer that fails every call, where the other fails none, costs this much more than that one. */
const ERROR_COST = 20;
/** A peer is ejected for a run of errors that the other peers' error rate makes less likely than this. */
const UNLIKELY = 1e-5;
/** The least error rate that is assumed of the other peers. It makes the shortest such run 3. */
const MIN_ERROR_RATE = 0.02;

/** What a group knows of one verb or feed: its latencies, its retry budget and each peer's score. */
export class GroupVerbStats {
  readonly latencies: Latencies = new Latencies();
  readonly #scores = new WeakMap<Member, PeerScore>();
  #calls = 0;
  #credit = MAX_CREDIT / 2;

  scoreOf(member: Member): PeerScore {
    let score = this.#scores.get(member);
    if (score === undefined) this.#scores.set(member, score = new PeerScore());
    return score;
  }

  onCall(): void {
    this.#calls++;
    this.#credit = Math.min(this.#credit + 1, MAX_CREDIT);
  }

  /** Takes the price of one further attempt from the budget. Returns false if that is short. */
  trySpend(): boolean {
    if (this.#credit < RETRY_PRICE) return false;
    this.#credit -= RETRY_PRICE;
    return true;
  }

  /** The peer that is likely to serve the next call better. Chance decides between similar ones. */
  better(a: Member, b: Member, now: number, random: () => number): Member {
    const at = this.#at(now);
    const cost = (own: PeerScore, other: PeerScore): number => {
      const excess = Math.max(0, own.errorRate(at) - other.errorRate(at));
      // A peer that fails at once has no calls in flight, which must not make it look idle.
      const load = own.inFlight + excess * other.inFlight + 1;
      return own.slowness(at) * load * (1 + ERROR_COST * excess ** 2) * (1 + random());
    };
    const [first, second] = [this.scoreOf(a), this.scoreOf(b)];
    return cost(first, second) <= cost(second, first) ? a : b;
  }

  /** Notes how long an attempt took. Unless it was `answered`, that is only a lower bound. */
  measure(member: Member, began: number, now: number, answered: boolean): void {
    const [score, at] = [this.scoreOf(member), this.#at(now)];
    const slowness = this.latencies.slowness(now - began);
    if (answered || slowness > score.slowness(at)) score.addSlowness(slowness, at);
  }

  onAnswer(member: Member, began: number, now: number): void {
    member.onAnswer(now);
    this.scoreOf(member).onAnswer(began, this.#at(now));
  }

  /** Holds a failure against a peer, as far as it is the peer's. `members` are all of the group's. */
  onFailure(
    member: Member,
    kind: FailureKind,
    began: number,
    now: number,
    members: Iterable<Member>,
  ): void {
    const [score, at] = [this.scoreOf(member), this.#at(now)];
    if (kind === "declined" || kind === "overloaded") score.eject(now);
    // Ejecting a peer that sheds would overload the others in turn. Its calls in flight already
    // count against it, unless the load is other callers'.
    if (kind === "shed" && score.inFlight === 0) {
      score.addSlowness(SHED_SLOWNESS * score.slowness(at), at);
    }
    if (kind !== "error" && !(kind === "timeout" && this.latencies.isAmple(now - began))) return;
    score.onError(at);
    const others = [...members].filter((other) => other !== member && other.health === "up");
    if (others.length === 0) return;
    const total = others.reduce((sum, other) => sum + this.scoreOf(other).errorRate(at), 0);
    const usualRate = Math.max(total / others.length, MIN_ERROR_RATE);
    if (usualRate ** score.consecutiveErrors < UNLIKELY && this.#isBettered(others)) {
      score.eject(now);
    }
  }

  /** Whether any of these peers has answered its last call, or has had none. */
  #isBettered(others: readonly Member[]): boolean {
    return others.some((other) => this.scoreOf(other).consecutiveErrors === 0);
  }

  #at(now: number): Moment {
    return { now, calls: this.#calls };
  }
}
