// A shutdown runs in four steps. It sends each peer a "goodbye", the control message which
// announces that this node takes no new work. It waits, for up to the grace period, for the work
// under way. It fails the requests and messages that are still unfinished. Finally it closes its
// links (established sockets) and its listener.

import { checkDuration, checkKeys, checkOptional } from "../base/check.ts";
import { ConnectionType } from "../base/connection_type.ts";
import { RequestFailureReason } from "../base/errors.ts";
import type { Link } from "../connect/link.ts";
import type { Inbound } from "../inbound/inbound.ts";
import type { Uses } from "../node/parts.ts";
import type { Session } from "../outbound/dialled/session.ts";
import type { SendQueue } from "../outbound/writing/send_queue.ts";
import { type Outbound, SHUT_DOWN } from "../outbound/outbound.ts";
import type { Streams } from "../streams/streams.ts";
import { CatchUp } from "./catch_up.ts";

type Needs = Uses<
  "clock" | "timers" | "expiries" | "local" | "requests" | "buffers" | "pool" | "progress"
>;

/**
 * How long a shutdown waits for the listener to stop. With some transports, a pending accept
 * outlasts the listener's `close`.
 */
const PORT_RELEASE_MS = 1_000;

/**
 * After the grace period, the extra time allowed for sending failure replies to the callers of
 * unfinished requests.
 */
const LAST_REPLIES_MS = 250;

/**
 * The default grace period of `shutdown` and `closeOutbound`. It also limits how long a service
 * that does not listen delays the exit of its process to get its messages acknowledged.
 */
export const DEFAULT_GRACE_MS = 5_000;

/**
 * While links are closing, a peer that has sent nothing for this long is no longer waited for,
 * unless it has yet to acknowledge a message.
 */
const SILENT_MS = 1000;

/** The components of a service that may have work under way. */
export interface Paths {
  readonly inbound: Inbound;
  readonly outbound: Outbound;
  readonly streams: Streams;
  readonly caller: { readonly interceptedCount: number };
}

/** The options of `MessagingService.shutdown` and `MessagingService.closeOutbound`. */
export interface CloseOptions {
  /**
   * Whether to wait for work under way to finish. If false, that work fails as `CLOSED` at once.
   * Default: true.
   */
  graceful?: boolean;
  /** The grace period: the longest time to wait for that work, in milliseconds. Default: 5,000. */
  timeoutMs?: number;
}

/**
 * Validates the options, and returns the grace period in milliseconds. It is 0 if the close is not
 * graceful.
 */
export function graceOf(options: CloseOptions): number {
  checkKeys("The options object", options, ["graceful", "timeoutMs"]);
  checkOptional("graceful", options.graceful, "boolean");
  const timeoutMs = checkDuration("timeoutMs", options.timeoutMs ?? DEFAULT_GRACE_MS);
  return options.graceful === false ? 0 : timeoutMs;
}

/**
 * Whether any request, handler, stream or queued message is still under way, in either direction.
 */
export function isBusy(parts: Needs, { inbound, outbound, streams, caller }: Paths): boolean {
  return parts.requests.size + caller.interceptedCount + inbound.dispatcher.active + streams.size >
      0 ||
    outbound.peers.all().some(({ sessions }) => sessions.some(({ idle }) => !idle)) ||
    outbound.replies.all().some(({ flushed }) => !flushed);
}

/**
 * One shutdown of a service. Constructing it makes the service refuse new work, and `run` performs
 * the four steps.
 */
export class Shutdown {
  readonly #parts: Needs;
  readonly #paths: Paths;
  #deadline: number;
  #graceful: boolean;
  /** The number of extra dials that `#repeatGoodbye` has under way. */
  #goodbyeDials = 0;

  constructor(parts: Needs, paths: Paths, graceMs: number) {
    this.#parts = parts;
    this.#paths = paths;
    this.#deadline = parts.clock.now() + graceMs;
    this.#graceful = graceMs > 0;
    parts.local.phase = "draining";
    if (!this.#graceful) return;
    for (const link of paths.inbound.links) {
      if (!link.dialled && link.pausedFor !== "permits") {
        link.catchUp = new CatchUp(parts.clock, link);
      }
    }
  }

  /** Ends the grace period `graceMs` from now, unless it would end sooner anyway. */
  shortenGrace(graceMs: number): void {
    this.#deadline = Math.min(this.#deadline, this.#parts.clock.now() + graceMs);
    this.#graceful &&= graceMs > 0;
    this.#parts.progress.notify();
  }

  /**
   * Performs the shutdown. `closeListener` must close the listener, and resolve when the port is
   * free.
   */
  async run(closeListener: () => Promise<unknown>): Promise<void> {
    const { clock, timers, expiries, buffers, pool, progress } = this.#parts;
    const { inbound, outbound } = this.#paths;
    // `shutdown` may have been called by a handler or a callback, in the middle of delivering a
    // message. Let that delivery finish first.
    await undefined;
    this.#paths.streams.drain();
    for (const link of inbound.links) if (link.catchUp === undefined) link.sendGoodbye();
    for (const peer of outbound.peers.all()) {
      for (const session of peer.sessions) this.#repeatGoodbye(session);
      peer.redial.endBackoff();
    }
    const catchingUp = (): Link[] => inbound.links.filter(({ catchUp }) => catchUp !== undefined);
    // The listener stays open during the wait, since a caller may have to dial again to get its
    // replies.
    const done = (): boolean =>
      this.#goodbyeDials === 0 && !isBusy(this.#parts, this.#paths) && catchingUp().length === 0;
    await progress.until(done, () => this.#deadline);
    for (const link of catchingUp()) link.sendGoodbye();
    this.#paths.streams.close();
    const threadsEnded = inbound.dispatcher.close();
    await this.#failUnfinished();
    const released = closeListener();
    await this.#closeLinks();
    timers.stop();
    expiries.stop();
    buffers.clear();
    pool.close();
    await new Promise<void>((resolve) => {
      const cancel = clock.schedule(PORT_RELEASE_MS, resolve);
      released.then(cancel).then(resolve);
    });
    await threadsEnded;
    // Reads and writes that were pending on the closed sockets end in the next event-loop
    // iteration.
    await clock.nextTurn();
  }

  /**
   * Fails all remaining requests and queued messages, and briefly waits for replies to be written.
   */
  async #failUnfinished(): Promise<void> {
    const { clock, progress, requests, local } = this.#parts;
    const { outbound } = this.#paths;
    const queues = (): SendQueue[] => outbound.peers.all().flatMap(({ queues }) => queues);
    local.phase = "closed";
    for (const queue of queues()) {
      queue.packer?.spill();
      queue.discard(SHUT_DOWN, ({ verb }) => !verb.isResponse);
    }
    requests.failAll(RequestFailureReason.CLOSED, SHUT_DOWN.detail);
    await clock.nextTurn();
    const repliesWritten = (): boolean =>
      queues().every(({ replies }) => replies === 0) &&
      outbound.replies.all().every((replies) => replies.flushed || replies.idle);
    const deadline = clock.now() + LAST_REPLIES_MS;
    await progress.until(repliesWritten, () => deadline);
  }

  /**
   * Repeats the goodbye to a peer that has paused reading, and so cannot have read the first
   * goodbye. It dials an extra socket, whose handshake says that this node is shutting down.
   */
  async #repeatGoodbye(session: Session): Promise<void> {
    if (!session.links.some(({ peerPaused }) => peerPaused)) return;
    this.#goodbyeDials++;
    await session.dial(ConnectionType.URGENT, true).then(({ socket }) => socket.close(), () => {});
    this.#goodbyeDials--;
    this.#parts.progress.notify();
  }

  /**
   * Closes every link cleanly. Within the grace period, it waits for each peer's END control
   * message, which confirms that the peer has read everything.
   */
  async #closeLinks(): Promise<void> {
    const { clock, progress } = this.#parts;
    const { inbound, outbound } = this.#paths;
    const began = clock.now();
    for (const session of outbound.peers.all().flatMap(({ sessions }) => sessions)) {
      session.discard(SHUT_DOWN.detail);
      session.close();
    }
    for (const replies of outbound.replies.all()) {
      for (const path of replies.paths.values()) path.close(SHUT_DOWN.detail);
    }
    for (const link of inbound.links) if (link.heartbeat === undefined) link.close();
    await clock.nextTurn();
    const giveUpAt = ({ heardAt, unconfirmedUntil = -Infinity }: Link): number =>
      Math.max(unconfirmedUntil, Math.max(began, heardAt) + SILENT_MS);
    const deadline = (): number =>
      Math.min(
        Math.max(this.#deadline, began + LAST_REPLIES_MS),
        inbound.links.reduce((latest, link) => Math.max(latest, giveUpAt(link)), -Infinity),
      );
    await progress.until(() => !this.#graceful || inbound.links.length === 0, deadline);
    for (const link of inbound.links) link.close();
  }
}
