import type { Endpoint } from "../base/endpoint.ts";

/** A peer that fails is passed over for this long at first, and twice as long each further time. */
const MIN_AVOID_MS = 50;
const MAX_AVOID_MS = 5_000;
/** The service dials a peer that is down, so this matters only once it has stopped doing so. */
const DOWN_MS = 10_000;
/** A measurement fades over this much time and this many calls, so a slow peer is tried again. */
const FADE_MS = 1_000;
const FADE_CALLS = 50;
const MAX_SLOWNESS = 100;

/** What a group knows of one of its peers. */
export class Member {
  readonly peer: Endpoint;
  /** What it has in hand for the group. */
  readonly load = { requests: 0, feeds: 0 };
  /** Set from its `peerDown` until its `peerUp`. */
  down = false;
  avoidUntil = -Infinity;
  #avoidMs = 0;
  #measured = { slowness: 1, at: 0, calls: 0 };

  constructor(peer: Endpoint) {
    this.peer = peer;
  }

  /** Its latency as a multiple of the usual one, when the group has had `calls` calls. */
  slowness(now: number, calls: number): number {
    const last = this.#measured;
    const age = Math.min((now - last.at) / FADE_MS, (calls - last.calls) / FADE_CALLS);
    return 1 + (last.slowness - 1) * Math.exp(-Math.max(0, age));
  }

  measure(slowness: number, now: number, calls: number): void {
    slowness = 0.7 * this.slowness(now, calls) + 0.3 * Math.min(slowness, MAX_SLOWNESS);
    this.#measured = { slowness, at: now, calls };
  }

  onAnswer(): void {
    this.#avoidMs = 0;
  }

  /** Failures that come together count once. `lostMs` is how long a call waited in vain to reach it. */
  avoid(now: number, lostMs: number): void {
    if (now < this.avoidUntil) return;
    this.#avoidMs = Math.min(2 * this.#avoidMs || MIN_AVOID_MS, MAX_AVOID_MS);
    this.avoidUntil = now + Math.max(this.#avoidMs, Math.min(4 * lostMs, DOWN_MS));
  }

  onDown(now: number): void {
    this.down = true;
    this.avoidUntil = now + DOWN_MS;
  }

  onUp(): void {
    this.down = false;
    this.avoidUntil = -Infinity;
    this.#avoidMs = 0;
    this.#measured.slowness = 1;
  }
}
