import { assertInvariant } from "../base/assert.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import type { Timer } from "../base/timers.ts";
import type { Internals } from "../service/internals.ts";
import { Member } from "./member.ts";
import { GroupVerbStats } from "./verb_stats.ts";

const { CLOSED, NODE_DOWN, OVERLOADED } = RequestFailureReason;

/** While calls wait for a peer, the group tests at this interval whether a health check is due. */
const TICK_MS = 20;
/**
 * The most verbs and feeds for which statistics are kept. A program may generate the names of feeds
 * at run time, so the number must be bounded. The oldest entry is dropped first.
 */
const MAX_VERBS = 1024;

/**
 * The state that all the calls of one group share: the peers, the statistics of each verb, and the
 * calls that are waiting for a peer to come up.
 */
export class Balancer {
  members: ReadonlyMap<Endpoint, Member> = new Map();
  /**
   * The group's metrics. `secondRequests` counts hedged requests, and `overBudget` counts the
   * retries and hedged requests that the retry budget has refused.
   */
  readonly counts = { calls: 0, failures: 0, retries: 0, secondRequests: 0, overBudget: 0 };
  /**
   * Set if the group takes its peers from a host name, until the first DNS lookup of that name
   * succeeds. `error` is the error of the last lookup, if one has failed.
   */
  lookup: { error?: unknown } | undefined = undefined;
  readonly label: string;
  readonly service: Internals;
  #phase: "open" | "draining" | "closed" = "open";
  /** The statistics of each verb, keyed by its id, and of each feed, keyed by its name. */
  readonly #stats = new Map<number | string, GroupVerbStats>();
  readonly #waiting = new Set<() => void>();
  #ticker: Timer | undefined;
  /** How many requests have not settled, plus how many subscriptions have no first result yet. */
  #active = 0;

  constructor(service: Internals, label: string) {
    this.service = service;
    this.label = label;
  }

  /** Whether the group takes calls. It is "draining" during the service's graceful shutdown. */
  get phase(): "open" | "draining" | "closed" {
    return this.#phase;
  }

  /**
   * How many peers are up and are not ejected (avoided for a while after failures) for any verb.
   */
  get available(): number {
    const [now, verbs] = [this.service.parts.clock.now(), [...this.#stats.values()]];
    return [...this.members.values()].filter((member) =>
      member.health === "up" && !verbs.some((stats) => stats.scoreOf(member).isEjected(now))
    ).length;
  }

  setPeers(peers: readonly Endpoint[], lookup?: Balancer["lookup"]): void {
    const former = this.members;
    const memberAt = (peer: Endpoint): Member =>
      former.get(peer) ?? new Member(this.service, peer, () => this.wake());
    this.members = new Map(peers.map((peer) => [peer, memberAt(peer)]));
    this.lookup = lookup;
    const changed = former.size !== this.members.size || peers.some((peer) => !former.has(peer));
    for (const [peer, member] of former) if (!this.members.has(peer)) member.cancelChecks();
    if (changed || peers.length === 0) this.wake();
  }

  /**
   * Marks a peer as up because the service has reached it. If the peer was down, its scores are
   * reset, since it may be a new process.
   */
  onPeerUp(peer: Endpoint): void {
    const member = this.members.get(peer);
    if (member === undefined) return;
    if (member.health === "down") {
      for (const stats of this.#stats.values()) stats.scoreOf(member).reset();
    }
    member.onUp();
  }

  /** Counts a new call, and returns the statistics of its verb. `endCall` must follow. */
  beginCall(verb: number | string): GroupVerbStats {
    let stats = this.#stats.get(verb);
    if (stats === undefined) {
      if (this.#stats.size >= MAX_VERBS) this.#stats.delete(this.#stats.keys().next().value!);
      this.#stats.set(verb, stats = new GroupVerbStats());
    }
    this.#active++;
    this.counts.calls++;
    stats.onCall();
    this.#recheck();
    return stats;
  }

  endCall(): void {
    this.#active--;
    assertInvariant(this.#active >= 0, "the count of active calls is never negative");
    this.#cancelChecksIfStopped();
  }

  /**
   * Calls `wake` once, at the next change of the peers, their health or the group's phase. Returns
   * a function that cancels the wait.
   */
  wait(wake: () => void): () => void {
    this.#waiting.add(wake);
    this.#tickLater();
    return () => void this.#waiting.delete(wake);
  }

  /** Wakes all the calls that are waiting for a peer. */
  wake(): void {
    for (const wake of [...this.#waiting]) if (this.#waiting.delete(wake)) wake();
  }

  /** Starts to drain the group, or closes it. A closed group stays closed. */
  stop(phase: "draining" | "closed"): void {
    if (this.#phase !== "closed") this.#phase = phase;
    this.wake();
    this.#cancelChecksIfStopped();
  }

  /**
   * Makes the failure of a call that could not be sent to any peer. `full` means that the call
   * could not wait for a peer, because there was no memory left to keep its payload.
   */
  noPeerFailure(name: string, full: boolean = false): RequestFailure {
    const members = [...this.members.values()];
    const member = members.find(({ cause }) => cause !== undefined) ?? members.at(0);
    const cause = this.lookup?.error ?? member?.cause;
    const [reason, detail] = full
      ? [OVERLOADED, "too many payloads wait for a peer"]
      : this.#phase === "closed"
      ? [CLOSED, "the group is closed"]
      : this.#phase === "draining"
      ? [CLOSED, "the service is shutting down"]
      : member === undefined
      ? [NODE_DOWN, this.lookup ? "the group's name has no address" : "the group has no peer"]
      : [NODE_DOWN, `its peers could not be reached${cause ? `: ${messageOf(cause)}` : ""}`];
    // `peer` is always set, because that marks a failure as coming from a call to another node. If
    // a handler rethrows such a failure, its caller is not sent the reason, which would wrongly
    // suggest that the handler's own node is down or closed.
    const options = { peer: member?.peer ?? this.label, mayHaveRun: false, cause };
    return new RequestFailure(reason, `${name} failed with ${reason}: ${detail}`, options);
  }

  #recheck(): void {
    if (this.#phase === "closed") return;
    const now = this.service.parts.timers.recent();
    for (const member of this.members.values()) member.recheck(now);
  }

  /** Keeps health checks going while calls are waiting. One timer serves all of those calls. */
  #tickLater(): void {
    this.#ticker ??= this.service.parts.timers.after(TICK_MS, () => {
      this.#ticker = undefined;
      if (this.#waiting.size === 0) return;
      this.#recheck();
      this.#tickLater();
    });
  }

  /** Cancels the health checks once the group has stopped and no call needs their results. */
  #cancelChecksIfStopped(): void {
    if (this.#phase === "open" || this.#active > 0) return;
    for (const member of this.members.values()) member.cancelChecks();
  }
}
