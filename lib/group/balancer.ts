import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import type { Parts } from "../node/parts.ts";
import { Member } from "./member.ts";

const { CLOSED, NODE_DOWN, SERIALIZATION, TIMEOUT, TOO_LARGE } = RequestFailureReason;

/** Each call earns one credit, and a retry or a second request costs this many. */
const PRICE = 10;
const MAX_CREDIT = 10 * PRICE;
/** What a handler's exception counts as, so that a peer which fails quickly does not look quick. */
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
  readonly #parts: Parts;
  #credit = MAX_CREDIT / 2;

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  /** Those that are not being passed over. */
  get available(): Member[] {
    const now = this.#parts.clock.now();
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
    const { clock, settings: { random } } = this.#parts;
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
  blame(
    member: Member,
    { reason, remote, mayHaveRun, code }: RequestFailure,
    began: number,
  ): Blame {
    if (reason === SERIALIZATION || reason === TOO_LARGE) return "message";
    const now = this.#parts.clock.now();
    if (!remote || !mayHaveRun) member.avoid(now, remote || mayHaveRun ? 0 : now - began);
    else if (code === undefined) member.measure(FAULT_SLOWNESS, now, this.counts.calls);
    // A handler may give any reason, so a peer's own word counts only after its goodbye.
    const absent = reason === NODE_DOWN || reason === CLOSED || reason === TIMEOUT;
    return absent && (!remote || member.down) ? "absence" : "peer";
  }

  /** The failure of a call that has no peer to go to. */
  unsent(name: string): RequestFailure {
    const [reason, detail] = this.closed
      ? [CLOSED, "the group is closed"]
      : [NODE_DOWN, this.lookup ? "the group's name has no address" : "the group has no peer"];
    const options = { mayHaveRun: false, cause: this.lookup?.error };
    return new RequestFailure(reason, `${name} failed with ${reason}: ${detail}`, options);
  }
}
