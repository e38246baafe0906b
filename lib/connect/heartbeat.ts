import type { Timer } from "../base/timers.ts";
import type { Uses } from "../node/parts.ts";
import { idleBeatMs } from "../node/settings.ts";
import type { Link } from "./link.ts";

type Needs = Uses<"settings" | "timers">;

/**
 * A link that is in use is checked at this interval, and each check is called a tick. If the
 * dialler is configured to send heartbeats very often on an idle link, ticks are shorter: an eighth
 * of that heartbeat interval, but at least `MIN_TICK_MS`.
 */
const TICK_MS = 250;
const MIN_TICK_MS = 5;

/**
 * An answer is overdue after this many ticks, plus two round trips. A dialler that awaits replies
 * also sends a heartbeat after this many ticks without a write. By default, this many ticks take
 * one second.
 */
const ANSWER_TICKS = 4;

/**
 * Detects whether a duplex link still works, by means of heartbeats (BEAT control messages).
 *
 * The acceptor writes something within one tick of reading anything, and on every tick while its
 * reading is paused for backpressure. So if the dialler has written and receives nothing, the link
 * or the peer has failed.
 *
 * Silence is the time for which expected bytes have not arrived. It is counted in timer ticks and
 * not in elapsed time, so that a pause of this process is not blamed on the peer.
 *
 * A link is idle while neither end awaits anything from the other. An idle link does not tick: it
 * "sleeps" on one long timer until the next heartbeat is due.
 */
export class Heartbeat {
  /**
   * On the dialler, true if it has written and has read nothing since. On the acceptor, true if it
   * has read and has written nothing since.
   */
  unanswered = false;
  /** When the write loop last finished writing everything that it had. */
  wroteAt: number;
  readonly #parts: Needs;
  readonly #link: Link;
  readonly #tickMs: number;
  /**
   * How long an idle link sleeps. The dialler then sends a heartbeat, and the acceptor expects one.
   */
  readonly #idleMs: number;
  /** After how many silent ticks the link becomes `overdue`, and after how many it is closed. */
  readonly #overdueTicks: number;
  readonly #deadTicks: number;
  #timer: Timer | undefined;
  #asleep = false;
  /** For how many ticks this end has been expecting bytes and has received none. */
  #silentTicks = 0;
  #ticksSinceWrite = 0;
  /**
   * True if messages have been written since the last heartbeat. The dialler then sends another
   * heartbeat before it sleeps, because the answer to that heartbeat shows that the peer has read
   * the messages.
   */
  #wroteMessages = false;

  constructor(parts: Needs, link: Link) {
    const { timeouts } = parts.settings;
    const { probeAfterMs, probeMs, idleMs } = timeouts;
    const { hello, rttMs } = link.handshake;
    const diallerBeatMs = (link.dialled ? undefined : hello!.heartbeatMs) ?? idleBeatMs(timeouts);
    this.wroteAt = link.openedAt;
    this.#parts = parts;
    this.#link = link;
    this.#idleMs = link.dialled
      ? diallerBeatMs
      : Math.min(diallerBeatMs, Math.max(idleMs, 2 * probeAfterMs));
    this.#tickMs = Math.max(MIN_TICK_MS, Math.min(TICK_MS, diallerBeatMs / 8));
    this.#overdueTicks = ANSWER_TICKS + Math.ceil(Math.min(2 * rttMs, probeMs) / this.#tickMs);
    this.#deadTicks = Math.max(ANSWER_TICKS, (probeAfterMs + 2 * probeMs) / this.#tickMs);
    this.#sleep();
  }

  onRead(): void {
    this.#silentTicks = 0;
    this.unanswered = !this.#link.dialled;
    if (!this.#link.dialled) this.wake();
  }

  /**
   * Called by the read loop during long stretches of work. If this end is the acceptor and its
   * answer is a tick late, it sends a heartbeat now. On a busy thread the timer may fire so late
   * that the dialler would consider this node dead.
   */
  onBusy(now: number): void {
    if (!this.#link.dialled && this.unanswered && now - this.wroteAt >= this.#tickMs) this.#beat();
  }

  onWrite(hasMessages: boolean): void {
    this.#ticksSinceWrite = 0;
    this.unanswered = this.#link.dialled;
    this.#wroteMessages ||= hasMessages;
    if (this.#link.dialled) this.wake();
  }

  /**
   * Checks whether this end is a dialler that has missed its heartbeat, which means that the
   * process was suspended. The peer may have closed the socket meanwhile, so messages are held back
   * until the peer has answered. Call this before each run of writes.
   */
  checkMissedBeat(now: number): void {
    const link = this.#link;
    const late = now - this.wroteAt > this.#idleMs + ANSWER_TICKS * this.#tickMs;
    if (!late || !link.dialled || link.state !== "open") return;
    link.on("missedBeat");
    link.answers().then((answers) => link.on(answers ? "answer" : "overdue"));
  }

  /** Starts ticking, if the link was asleep. */
  wake(): void {
    if (!this.#asleep) return;
    this.#asleep = false;
    this.#schedule(this.#tickMs, this.#tick);
  }

  stop(): void {
    this.#asleep = false;
    this.#parts.timers.cancel(this.#timer);
  }

  readonly #tick = (): void => {
    const link = this.#link;
    this.#schedule(this.#tickMs, this.#tick);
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
    if (!waits && !this.#wroteMessages && !link.sent?.list.first && !link.readPaused) this.#sleep();
    else if (++this.#ticksSinceWrite >= ANSWER_TICKS && (!waits || link.readPaused)) this.#beat();
  }

  #beat(): void {
    this.#wroteMessages = false;
    this.#ticksSinceWrite = 0;
    // Set `unanswered` now, and not when the heartbeat is written. The heartbeat may be stuck
    // behind a blocked write, and the silent ticks must be counted all the same.
    this.unanswered = this.#link.dialled;
    this.#link.sendHeartbeat();
  }

  #sleep(): void {
    this.#asleep = true;
    this.#schedule(this.#idleMs, () => {
      if (this.#link.dialled) this.#beat();
      else this.#silentTicks = 1;
      this.wake();
    });
  }

  #schedule(delayMs: number, work: () => void): void {
    const { timers } = this.#parts;
    timers.cancel(this.#timer);
    this.#timer = timers.after(delayMs, work);
  }
}
