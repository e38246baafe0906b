import type { Timer } from "../base/timers.ts";
import type { Uses } from "../node/parts.ts";
import { idleBeatMs } from "../node/settings.ts";
import type { Link } from "./link.ts";

type Needs = Uses<"settings" | "timers">;

/** How often a connection that is in use is looked at, unless the timeouts ask for more. */
const TICK_MS = 250;
const MIN_TICK_MS = 5;

/** An answer is overdue after this many ticks, and a waiting dialler asks this often. */
const PATIENT_TICKS = 4;

/**
 * Finds out whether a duplex link still works. The acceptor writes something soon after
 * whatever it reads, and all the time while it pushes back. So a dialler that has written and hears
 * nothing knows that something is wrong. It counts ticks rather than time, so that its own pauses
 * are not held against the peer. An idle connection sleeps between beats.
 */
export class Heartbeat {
  /** Whether the dialler has written, or the acceptor has read, with nothing the other way since. */
  unanswered = false;
  /** When the write loop last had nothing left to write. */
  wroteAt: number;
  readonly #parts: Needs;
  readonly #link: Link;
  readonly #tickMs: number;
  readonly #idleMs: number;
  readonly #overdueTicks: number;
  readonly #deadTicks: number;
  #timer: Timer | undefined;
  #asleep = false;
  #silentTicks = 0;
  #quietTicks = 0;
  /** Whether the dialler has written messages since its last beat. */
  #dirty = false;

  constructor(parts: Needs, link: Link) {
    const { timeouts } = parts.settings;
    const { probeAfterMs, probeMs, idleMs } = timeouts;
    const { hello, rttMs } = link.handshake;
    const diallerBeatMs = (link.dialled ? undefined : hello!.beatMs) ?? idleBeatMs(timeouts);
    this.wroteAt = link.openedAt;
    this.#parts = parts;
    this.#link = link;
    this.#idleMs = link.dialled
      ? diallerBeatMs
      : Math.min(diallerBeatMs, Math.max(idleMs, 2 * probeAfterMs));
    this.#tickMs = Math.max(MIN_TICK_MS, Math.min(TICK_MS, diallerBeatMs / 8));
    this.#overdueTicks = PATIENT_TICKS + Math.ceil(Math.min(2 * rttMs, probeMs) / this.#tickMs);
    this.#deadTicks = Math.max(PATIENT_TICKS, (probeAfterMs + 2 * probeMs) / this.#tickMs);
    this.#sleep();
  }

  onRead(): void {
    this.#silentTicks = 0;
    this.unanswered = !this.#link.dialled;
    if (!this.#link.dialled) this.wake();
  }

  /**
   * Beats at once if this acceptor owes an answer and its thread is busy. The timer that usually
   * sends the beat may ring so late that the dialler would take the node for dead.
   */
  onBusy(now: number): void {
    if (!this.#link.dialled && this.unanswered && now - this.wroteAt >= this.#tickMs) this.#beat();
  }

  onWrite(hasMessages: boolean): void {
    this.#quietTicks = 0;
    this.unanswered = this.#link.dialled;
    this.#dirty ||= hasMessages;
    if (this.#link.dialled) this.wake();
  }

  /**
   * Holds messages back until the peer has answered, if this dialler has missed its beat. It was
   * frozen, and the peer may have hung up meanwhile. Call it before each run of writes.
   */
  checkThaw(now: number): void {
    const link = this.#link;
    const late = now - this.wroteAt > this.#idleMs + PATIENT_TICKS * this.#tickMs;
    if (!late || !link.dialled || link.state !== "open") return;
    link.on("thaw");
    link.answers().then((answers) => link.on(answers ? "answer" : "overdue"));
  }

  wake(): void {
    if (!this.#asleep) return;
    this.#asleep = false;
    this.#set(this.#tickMs, this.#tick);
  }

  stop(): void {
    this.#asleep = false;
    this.#parts.timers.cancel(this.#timer);
  }

  readonly #tick = (): void => {
    const link = this.#link;
    this.#set(this.#tickMs, this.#tick);
    if (link.readPaused) this.#silentTicks = 0;
    if (link.dialled) this.#tickDialled();
    else if (link.readPaused || this.unanswered) this.#beat();
    else if (this.#silentTicks === 0) this.#sleep();
    else if (++this.#silentTicks > this.#deadTicks) link.onSilence();
  };

  #tickDialled(): void {
    const link = this.#link;
    const waits = this.unanswered || link.ended;
    if (waits && ++this.#silentTicks > this.#deadTicks) return link.onSilence();
    if (this.#silentTicks > this.#overdueTicks) link.on("overdue");
    if (!waits && !this.#dirty && !link.sent?.list.first && !link.readPaused) this.#sleep();
    else if (++this.#quietTicks >= PATIENT_TICKS && (!waits || link.readPaused)) this.#beat();
  }

  #beat(): void {
    this.#dirty = false;
    this.#quietTicks = 0;
    // The beat may wait behind a write that is blocked, which must not stop the count.
    this.unanswered = this.#link.dialled;
    this.#link.beat();
  }

  #sleep(): void {
    this.#asleep = true;
    this.#set(this.#idleMs, () => {
      if (this.#link.dialled) this.#beat();
      else this.#silentTicks = 1;
      this.wake();
    });
  }

  #set(delayMs: number, work: () => void): void {
    const { timers } = this.#parts;
    timers.cancel(this.#timer);
    this.#timer = timers.after(delayMs, work);
  }
}
