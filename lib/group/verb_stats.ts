import type { FailureKind } from "./failure_kind.ts";
import { Latencies } from "./latencies.ts";
import type { Member } from "./member.ts";
import { type Moment, PeerScore } from "./peer_score.ts";

/**
 * In the retry budget, each call earns one credit, and a retry or a hedged request costs this many.
 * So further attempts add at most a tenth to the load.
 */
const RETRY_PRICE = 10;
/** The budget saves up for at most ten further attempts. */
const MAX_CREDIT = 10 * RETRY_PRICE;
/**
 * A request that a peer sheds (drops unrun, under overload) counts as a reply that took this many
 * times the peer's usual time.
 */
const SHED_SLOWNESS = 4;
/**
 * The weight of errors when two peers are compared. A peer that fails every call, while the other
 * fails none, has its cost multiplied by 1 plus this.
 */
const ERROR_COST = 20;
/**
 * A peer is ejected, which means avoided for a while, if it has failed too many calls in a row for
 * that to be chance. The test supposes that the peer fails at the other peers' average rate. The
 * peer is ejected if the probability of so many failures in a row would then be below this value.
 */
const EJECTION_PROBABILITY = 1e-5;
/**
 * The other peers' error rate is taken to be at least this. An ejection therefore needs 3 errors or
 * more, since 0.02 squared is still above `EJECTION_PROBABILITY`.
 */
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

  /**
   * Charges one further attempt to the retry budget. Returns false if there is too little credit.
   */
  trySpend(): boolean {
    if (this.#credit < RETRY_PRICE) return false;
    this.#credit -= RETRY_PRICE;
    return true;
  }

  /**
   * Returns the peer that is likely to serve the next call better, judging by latency, calls in
   * flight and errors. A random factor spreads the calls among peers that are similar.
   */
  better(a: Member, b: Member, now: number, random: () => number): Member {
    const at = this.#at(now);
    const cost = (own: PeerScore, other: PeerScore): number => {
      const excess = Math.max(0, own.errorRate(at) - other.errorRate(at));
      // A peer that fails calls at once has none in flight, and would look idle. So it is charged a
      // share of the other peer's load, in proportion to its excess error rate.
      const load = own.inFlight + excess * other.inFlight + 1;
      return own.slowness(at) * load * (1 + ERROR_COST * excess ** 2) * (1 + random());
    };
    const [first, second] = [this.scoreOf(a), this.scoreOf(b)];
    return cost(first, second) <= cost(second, first) ? a : b;
  }

  /**
   * Records how long an attempt took. If it was not `answered`, the duration is only a lower bound
   * on the latency, so it is used only if it makes the peer look slower.
   */
  measure(member: Member, began: number, now: number, answered: boolean): void {
    const [score, at] = [this.scoreOf(member), this.#at(now)];
    const slowness = this.latencies.slowness(now - began);
    if (answered || slowness > score.slowness(at)) score.addSlowness(slowness, at);
  }

  onAnswer(member: Member, began: number, now: number): void {
    member.onAnswer(now);
    this.scoreOf(member).onAnswer(began, this.#at(now));
  }

  /**
   * Records a failure in a peer's score, and ejects the peer if that is warranted. `members` are
   * all the group's peers, whose error rates show how many failures are normal.
   */
  onFailure(
    member: Member,
    kind: FailureKind,
    began: number,
    now: number,
    members: Iterable<Member>,
  ): void {
    const [score, at] = [this.scoreOf(member), this.#at(now)];
    if (kind === "declined" || kind === "overloaded") score.eject(now);
    // A peer that sheds a call is not ejected, since that would overload the other peers. It gets
    // fewer calls instead. If this group has calls in flight at the peer, `better` already counts
    // those calls against the peer. If it has none, the load comes from other callers, and the peer
    // is recorded as slow.
    if (kind === "shed" && score.inFlight === 0) {
      score.addSlowness(SHED_SLOWNESS * score.slowness(at), at);
    }
    if (
      kind !== "error" && !(kind === "timeout" && this.latencies.usuallyAnswersWithin(now - began))
    ) return;
    score.onError(at);
    const others = [...members].filter((other) => other !== member && other.health === "up");
    if (others.length === 0) return;
    const total = others.reduce((sum, other) => sum + this.scoreOf(other).errorRate(at), 0);
    const usualRate = Math.max(total / others.length, MIN_ERROR_RATE);
    if (
      usualRate ** score.consecutiveErrors < EJECTION_PROBABILITY && this.#anySucceeding(others)
    ) {
      score.eject(now);
    }
  }

  /** Whether any of these peers has had no error since its last successful reply. */
  #anySucceeding(others: readonly Member[]): boolean {
    return others.some((other) => this.scoreOf(other).consecutiveErrors === 0);
  }

  #at(now: number): Moment {
    return { now, calls: this.#calls };
  }
}
