import { assertInvariant } from "../base/assert.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import type { Timer } from "../base/timers.ts";
import type { Internals } from "../service/internals.ts";
import { Member } from "./member.ts";
import { GroupVerbStats } from "./verb_stats.ts";

const { CLOSED, NODE_DOWN, OVERLOADED } = RequestFailureReason;

/** While calls wait, the group looks this often whether a health check is due. */
const TICK_MS = 20;
/** A program may make up the names of feeds as it goes, so only this many verbs and feeds are kept. */
const MAX_VERBS = 1024;

/** The state that a group's calls share: its peers, its statistics, and the calls that wait. */
export class Balancer {
  members: ReadonlyMap<Endpoint, Member> = new Map();
  readonly counts = { calls: 0, failures: 0, retries: 0, secondRequests: 0, overBudget: 0 };
  /** Set while the peers' name has never led to an address. */
  lookup: { error?: unknown } | undefined = undefined;
  readonly label: string;
  readonly service: Internals;
  #phase: "open" | "draining" | "closed" = "open";
  /** By a verb's id or a feed's name. */
  readonly #stats = new Map<number | string, GroupVerbStats>();
  readonly #waiting = new Set<() => void>();
  #ticker: Timer | undefined;
  /** The requests that have not settled, and the subscriptions that no peer has taken yet. */
  #active = 0;

  constructor(service: Internals, label: string) {
    this.service = service;
    this.label = label;
  }

  /** It is `draining` during its service's graceful shutdown. */
  get phase(): "open" | "draining" | "closed" {
    return this.#phase;
  }

  /** How many peers are up, and are ejected for no verb. */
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

  /** Gives a peer that the service has reached again a fresh start. */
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
    this.#cancelSpareChecks();
  }

  /** Calls `wake` once, when the peers or their health have changed. Returns a function that cancels that. */
  wait(wake: () => void): () => void {
    this.#waiting.add(wake);
    this.#tickLater();
    return () => void this.#waiting.delete(wake);
  }

  /** Wakes the calls that wait. */
  wake(): void {
    for (const wake of [...this.#waiting]) if (this.#waiting.delete(wake)) wake();
  }

  /** Moves on to a later phase. */
  stop(phase: "draining" | "closed"): void {
    if (this.#phase !== "closed") this.#phase = phase;
    this.wake();
    this.#cancelSpareChecks();
  }

  /** The failure of a call that has no peer to go to, or with `full`, no room to wait for one. */
  unsent(name: string, full: boolean = false): RequestFailure {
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
    // A handler that lets this failure pass must not seem to have made it, so it names a peer.
    const options = { peer: member?.peer ?? this.label, mayHaveRun: false, cause };
    return new RequestFailure(reason, `${name} failed with ${reason}: ${detail}`, options);
  }

  #recheck(): void {
    if (this.#phase === "closed") return;
    const now = this.service.parts.timers.recent();
    for (const member of this.members.values()) member.recheck(now);
  }

  /** One timer serves all the calls that wait, however many they are. */
  #tickLater(): void {
    this.#ticker ??= this.service.parts.timers.after(TICK_MS, () => {
      this.#ticker = undefined;
      if (this.#waiting.size === 0) return;
      this.#recheck();
      this.#tickLater();
    });
  }

  #cancelSpareChecks(): void {
    if (this.#phase === "open" || this.#active > 0) return;
    for (const member of this.members.values()) member.cancelChecks();
  }
}
