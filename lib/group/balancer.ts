import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { wasShed } from "../message/failure.ts";
import type { Parts } from "../node/parts.ts";
import { Member } from "./member.ts";

const { CLOSED, NODE_DOWN, OVERLOADED, SERIALIZATION, TIMEOUT, TOO_LARGE } = RequestFailureReason;

/** Each call earns one credit, and a retry or a second request costs this many. */
const PRICE = 10;
const MAX_CREDIT = 10 * PRICE;
/** An exception or a shed request counts as an answer this much slower than the peer's others. */
const FAULT_SLOWNESS = 4;

/** Whom a failure is due to: the message itself, a peer that is down or leaving, or one that is up. */
export type Blame = "message" | "absence" | "peer";

/** Chooses among a group's peers, and keeps its budget and its counts. */
export class Balancer {
  members: ReadonlyMap<Endpoint, Member> = new Map();
  readonly counts = { calls: 0, failures: 0, retries: 0, secondRequests: 0, overBudget: 0 };
  /** The calls that wait for a peer, each as the function that wakes it. */
  readonly waiting: Set<() => void> = new Set();
  /** Set while the peers' name has never led to an address. */
  lookup: { error?: unknown } | undefined = undefined;
  closed = false;
  readonly label: string;
  readonly parts: Parts;
  #credit = MAX_CREDIT / 2;

  constructor(parts: Parts, label: string) {
    this.parts = parts;
    this.label = label;
  }

  /** Those that are not being passed over. */
  get available(): Member[] {
    const now = this.parts.clock.now();
    return [...this.members.values()].filter(({ avoidUntil }) => avoidUntil <= now);
  }

  setPeers(peers: readonly Endpoint[]): void {
    this.members = new Map(peers.map((peer) => [peer, this.members.get(peer) ?? new Member(peer)]));
    this.lookup = undefined;
    this.wake();
  }

  wake(): void {
    for (const wake of [...this.waiting]) wake();
  }

  onCall(): void {
    this.counts.calls++;
    this.#credit = Math.min(this.#credit + 1, MAX_CREDIT);
  }

  /** Counts a further attempt, unless it must be paid for and cannot be. */
  allow(kind: "retries" | "secondRequests", free: boolean): boolean {
    const allowed = free || this.#credit >= PRICE;
    if (allowed && !free) this.#credit -= PRICE;
    this.counts[allowed ? kind : "overBudget"]++;
    return allowed;
  }

  /** The better of two peers at random. One that is passed over will do only as a `lastResort`. */
  pick(
    tried: ReadonlySet<Member>,
    load: keyof Member["load"],
    lastResort: boolean,
  ): Member | undefined {
    const { clock, settings: { random } } = this.parts;
    const untried = (member: Member): boolean => !tried.has(member);
    let choices = this.available.filter(untried);
    if (choices.length === 0 && lastResort) {
      choices = [...this.members.values()].filter(untried);
      if (choices.some(({ down }) => !down)) choices = choices.filter(({ down }) => !down);
    }
    if (choices.length < 2) return choices[0];
    const now = clock.now();
    const [a, b] = [0, 1].map(() => choices.splice(Math.floor(random() * choices.length), 1)[0]);
    // Chance shares the calls among peers that are about as good.
    const cost = (member: Member): number =>
      member.slowness(now, this.counts.calls) * (member.load[load] + 1) * (1 + random());
    return cost(a) <= cost(b) ? a : b;
  }

  /** Learns from the failure of an attempt that started at `began`. */
  blame(member: Member, failure: RequestFailure, began: number): Blame {
    const { reason, remote, mayHaveRun, code, message } = failure;
    if (reason === SERIALIZATION || reason === TOO_LARGE) return "message";
    const [now, { calls }] = [this.parts.clock.now(), this.counts];
    const shed = wasShed(failure);
    if (!shed && !(remote && mayHaveRun)) member.avoid(now, remote || mayHaveRun ? 0 : now - began);
    // A peer that sheds is still at work, and passing it over would overload the others in turn.
    // The calls that it has in hand already count against it, unless they are other callers'.
    else if (shed ? member.load.requests === 0 : code === undefined) {
      member.measure(FAULT_SLOWNESS * member.slowness(now, calls), now, calls);
    }
    // A handler may give any reason. A feed, or a link without duplex, carries no goodbye, so
    // there only the words of a refusal show that the peer is leaving.
    const gone = !remote || member.down || message.endsWith(" is shutting down");
    return gone && [NODE_DOWN, CLOSED, TIMEOUT].includes(reason) ? "absence" : "peer";
  }

  /** The failure of a call that has no peer to go to, or with `full`, no room to wait for one. */
  unsent(name: string, full: boolean = false): RequestFailure {
    const [reason, detail] = full
      ? [OVERLOADED, "too many payloads wait for a peer"]
      : this.closed
      ? [CLOSED, "the group is closed"]
      : [NODE_DOWN, this.lookup ? "the group's name has no address" : "the group has no peer"];
    // With a peer, it is not taken for the own failure of a handler that passes it on.
    const options = { peer: this.label, mayHaveRun: false, cause: this.lookup?.error };
    return new RequestFailure(reason, `${name} failed with ${reason}: ${detail}`, options);
  }
}
