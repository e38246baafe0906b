import type { Clock } from "../base/clock.ts";
import { type Turns, TurnTaker } from "./turns.ts";

/** Messages of a frame that take less than this together are not parted, so their replies share a write. */
const UNBROKEN_MS = 1;

/** Handlers start together until they are likely to compute for this long in microtasks. */
const GROUP_MS = 4;

/** How many settled promises in a row they are then given the time for. */
const MICROTASKS = 10;

/** A cost below this is measured again only after a while. After a longer one, any cost is forgotten. */
const CHEAP_MS = 0.02;
const CHEAP_FOR_MS = 50;
const FORGET_MS = 200;

/** What a verb's handler computes in microtasks, that is, after awaiting only settled promises. */
export class MicrotaskCost {
  ms = 0;
  /** Unset until one of its messages has outlived its delivery. */
  measuredAt: number | undefined = undefined;

  /** It rises at once, and falls in steps, so that groups grow in steps. */
  observe(ms: number, now: number): void {
    this.ms = Math.max(ms, this.ms / 4);
    this.measuredAt = now;
  }

  isDue(now: number): boolean {
    return this.measuredAt !== undefined &&
      (this.ms > CHEAP_MS || now - this.measuredAt > CHEAP_FOR_MS);
  }
}

/** Says when one connection must stop starting handlers, and waits until it may go on. */
export class ThreadShare {
  readonly #clock: Clock;
  readonly #turns: Turns;
  readonly #taker: TurnTaker;
  /** When the turn is next looked at. It is `-Infinity` between frames. */
  #checkAt = -Infinity;
  /** The handlers whose microtasks are to be measured: how many, their likely cost, and the last one's. */
  #group = 0;
  #groupMs = 0;
  #lastCost: MicrotaskCost | undefined = undefined;
  /** When the group's present round of microtasks began. It is unset while none is being timed. */
  #roundAt: number | undefined = undefined;

  constructor(clock: Clock, turns: Turns, urgent: boolean) {
    this.#clock = clock;
    this.#turns = turns;
    this.#taker = new TurnTaker(urgent);
  }

  onRead(wasEmptied: boolean, now: number): void {
    this.#turns.onRead(this.#taker, wasEmptied, now);
  }

  /** Called before a message is delivered that is not the last of its frame. */
  beforeStart(cost: MicrotaskCost, now: number): void {
    if (cost.isDue(now) && this.#roundAt === undefined) this.#timeRounds(now);
  }

  /** Notes a message that was delivered and has not ended. Its handler may be about to compute. */
  onUnended(cost: MicrotaskCost, now: number): void {
    if (now - (cost.measuredAt ??= -Infinity) > FORGET_MS) cost.ms = GROUP_MS;
    if (!cost.isDue(now)) return;
    this.#group++;
    this.#groupMs += cost.ms;
    this.#lastCost = cost;
  }

  /** Whether the connection must `wait` before the next message of its frame. */
  stopsInFrame(now: number): boolean {
    if (this.#groupMs >= GROUP_MS) return true;
    if (now < this.#checkAt) return false;
    this.#checkAt = now + UNBROKEN_MS;
    return this.#turns.isOver(now);
  }

  /** Whether it must `wait` before its next frame. What one message alone goes on to do shows by then. */
  stopsAfterFrame(now: number): boolean {
    this.#checkAt = -Infinity;
    if (this.#group === 1) this.#group = this.#groupMs = 0;
    return this.#group > 0 || this.#turns.isOver(now);
  }

  async wait(now: number): Promise<void> {
    const inFrame = this.#checkAt > -Infinity;
    const groupMs = this.#group > 0 ? await this.#runGroup(now) : undefined;
    const unbroken = inFrame && groupMs !== undefined && groupMs < UNBROKEN_MS;
    if (!unbroken && this.#turns.isOver(now + (groupMs ?? 0))) await this.#turns.wait(this.#taker);
    this.#checkAt = inFrame ? this.#clock.now() + UNBROKEN_MS : -Infinity;
  }

  /** Lets the group's microtasks run. Resolves to their time, if they were timed. */
  async #runGroup(now: number): Promise<number | undefined> {
    const [size, timed] = [this.#group, this.#roundAt !== undefined];
    let ms = 0;
    for (let round = 0; round < MICROTASKS; round++) {
      await undefined;
      ms += this.#clock.now() - (this.#roundAt ?? 0);
    }
    this.#roundAt = undefined;
    this.#group = this.#groupMs = 0;
    if (!timed) return undefined;
    this.#lastCost!.observe(ms / size, now + ms);
    return ms;
  }

  /** Runs just ahead of the group's microtasks, as `#runGroup` runs just behind. No others come between. */
  async #timeRounds(now: number): Promise<void> {
    this.#roundAt = now;
    for (let round = 0; round < MICROTASKS; round++) {
      await undefined;
      this.#roundAt = this.#clock.now();
    }
    if (this.#group === 0) this.#roundAt = undefined;
  }
}
