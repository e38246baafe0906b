import { connectionName, ConnectionType } from "../../base/connection_type.ts";
import { RequestFailureReason } from "../../base/errors.ts";
import { messageOf } from "../../base/text.ts";
import type { Timer } from "../../base/timers.ts";
import { type Dialled, MustListenError } from "../../connect/dial.ts";
import type { Link } from "../../connect/link.ts";
import type { Parts } from "../../node/parts.ts";
import { SEVERAL } from "../../node/reachability.ts";
import { backoffMs } from "../dialled_link.ts";
import type { WriteLoop } from "../writing/write_loop.ts";
import type { OutboundConnection } from "./outbound_connection.ts";
import type { OutboundPeer } from "./outbound_peer.ts";

/**
 * A link that ends sooner than this does not reset the backoff, since a peer may accept every dial
 * and then hang up. It is also the minimum interval at which `onSeen` may cut the backoff short.
 */
const STABLE_AFTER_MS = 1000;

/**
 * `closeOutbound` and a graceful shutdown stop waiting for a peer after this many failed dials. A
 * single failure may be transient.
 */
const CLOSING_DIALS = 4;

/**
 * A link is marked overdue when the peer has not answered a write within about a second. A link
 * with requests in flight may have been dead for up to this long before it is marked. So the time
 * for which a link has received nothing is estimated as this, plus the time for which the link has
 * been overdue.
 */
const UNNOTICED_MS = 3000;

const { CLOSED, NODE_DOWN } = RequestFailureReason;

/** Recorded in place of a dial's error when the peer has announced its shutdown. */
const LEAVING = new Error("the peer is shutting down");

/**
 * Whether silence on this link would mean that it is dead. A link that is busy writing, or whose
 * peer has paused reading, may only be slow.
 */
function isSuspect({ busy, link }: WriteLoop): boolean {
  return link.state === "overdue" || link.state === "open" && !busy && !link.peerPaused;
}

/**
 * Dials the links for all of one peer's connections, with one shared exponential backoff. A message
 * whose connection has no link waits in its queue until `#connect` succeeds. `run` starts the dials
 * that are needed, and `endBackoff` cuts the backoff short.
 */
export class RedialLoop {
  /** The error and the time of the last failed dial. A successful dial clears this. */
  failure: { readonly error: Error; readonly at: number } | undefined = undefined;
  readonly #parts: Parts;
  readonly #peer: OutboundPeer;
  /** The exponent of the backoff: how many backoffs there have been since the last stable link. */
  #failures = 0;
  /** When the peer was last found to be up. A dial that began earlier cannot mark it down. */
  #upAt = -Infinity;
  /** When `onSeen` last ended the backoff. */
  #seenAt = -Infinity;
  #backoff: Timer | undefined;
  /** The timer that will fail the queued messages that must not wait for a down peer. */
  #failing: Timer | undefined;
  #starting: Promise<void> | undefined;

  constructor(parts: Parts, peer: OutboundPeer) {
    this.#parts = parts;
    this.#peer = peer;
  }

  /** The last dial's error, if `Reachability` considers the peer down. */
  get downError(): Error | undefined {
    return this.failure && this.#parts.reachability.isDown(this.#peer.address)
      ? this.failure.error
      : undefined;
  }

  /**
   * Starts a dial for each connection that needs one. It does so in a microtask, so that the caller
   * can finish its own state change first.
   */
  run(): void {
    this.#starting ??= Promise.resolve().then(() =>
      this.#parts.scope.run(() => this.#startDials())
    );
  }

  /**
   * Asks for a link for a connection. `failFast` means that a request has just been queued which
   * must fail, instead of waiting, if the peer is down.
   */
  want(connection: OutboundConnection, failFast: boolean = false): void {
    const { downError } = this;
    // If the last dial failed quickly and another can start now, a `failFast` request waits for
    // that dial. But it must not wait for a backoff to end, for a dial that is likely to time out
    // again, or for the peer to finish shutting down.
    const noDialSoon = downError !== undefined && (this.#backoff !== undefined ||
      downError.name === "TimeoutError" || downError === LEAVING);
    // Fail from a timer and not at once. Otherwise a caller that retries immediately could starve
    // the event loop, and the next dial would never happen.
    if (noDialSoon && (failFast || downError instanceof MustListenError)) {
      this.#failing ??= this.#parts.timers.after(1, () => {
        this.#failing = undefined;
        this.#fail(false);
      });
    }
    if (connection.own !== undefined || connection.wanted) return;
    connection.wanted = true;
    this.run();
  }

  /** Ends the backoff now. Call this when there is reason to think that a dial will succeed. */
  endBackoff(): void {
    this.#parts.timers.cancel(this.#backoff);
    this.#backoff = undefined;
    for (const each of this.#peer.connections) if (each.dial === "waiting") each.dial = undefined;
    this.run();
  }

  /**
   * Ends the backoff because the peer has shown that it is alive, but at most once a second. The
   * limit is needed because a dial from the peer also shows that it is alive. Without the limit,
   * two nodes that refuse each other would keep ending each other's backoff.
   */
  onSeen(): void {
    const now = this.#parts.clock.now();
    if (now - this.#seenAt < STABLE_AFTER_MS) return;
    this.#seenAt = now;
    this.endBackoff();
  }

  /** Called when the peer is up again. If an earlier dial still fails, that failure is ignored. */
  onUp(): void {
    this.#upAt = this.#parts.clock.now();
    this.onSeen();
  }

  /** Resets the backoff and dials at once, as if no dial had failed. */
  restart(): void {
    this.#failures = 0;
    this.failure = undefined;
    this.endBackoff();
  }

  /**
   * Called when the current session's process announces its shutdown. `alone` means that the peer
   * has only one address. If it has more, or is behind a load balancer, another process may be able
   * to take the messages at once, so the peer does not count as failed.
   */
  onGoodbye(alone: boolean): void {
    const { peers, clock } = this.#parts;
    if (!alone || peers.get(this.#peer.address)?.incarnation === SEVERAL) return this.restart();
    this.#failures = 0;
    this.failure = { error: LEAVING, at: clock.now() };
    this.#fail(false);
    this.endBackoff();
  }

  /** Called when a link ends that its connection was still using. */
  onLinkLost(connection: OutboundConnection, link: Link): void {
    if (this.#parts.clock.now() - link.openedAt >= STABLE_AFTER_MS) this.#failures = 0;
    else if (link.error) this.#peer.addresses.deprioritize((link.handshake as Dialled).address);
    if (link.error !== undefined || link.heartbeat !== undefined) this.#backOff(connection);
  }

  /**
   * Starts the dials that are needed. While the peer is down, each session has one dial at a time.
   * If the application listens for `peerUp` or `peerDown`, a down peer is dialled even with nothing
   * to send.
   */
  #startDials(): void {
    const { reachability } = this.#parts;
    const { connections, address } = this.#peer;
    const { downError } = this;
    const current = connections.filter(({ queue }) => queue !== undefined);
    const missed = reachability.shouldKeepDialling(address) &&
      !(downError instanceof MustListenError);
    this.#starting = undefined;
    if (missed && current.length > 0 && !current.some((c) => c.writer || c.dial || c.needsDial)) {
      current[ConnectionType.SMALL - 1].wanted = true;
    }
    for (const connection of connections) {
      const { dial, queue, own, session } = connection;
      if (dial !== undefined || !connection.needsDial) continue;
      if (downError && queue && session.connections.some(({ dial }) => dial)) continue;
      const { signal } = connection.dial = new AbortController();
      const work = own ? this.#checkOn(connection, signal) : this.#connect(connection, signal);
      work.finally(() => this.run());
    }
  }

  /**
   * Dials a link for a connection. If the dial finds that a new process has replaced the old, the
   * queue moves to a new session and the link goes to that session. If the dial gives no usable
   * link, the connection backs off. Meanwhile it shares another connection's link, provided that
   * the session's process still answers.
   */
  async #connect(connection: OutboundConnection, signal: AbortSignal): Promise<void> {
    const { clock, events } = this.#parts;
    const { address: peer, budgets } = this.#peer;
    const { session, type, queue } = connection;
    const began = clock.now();
    connection.wanted = false;
    budgets[type - 1].connectionAttempts++;
    const { process, dialled, error } = await session.search(type, false, signal);
    if (process === "reached" && connection.writer && !signal.aborted) {
      await connection.leaveShared();
    }
    if (signal.aborted) return dialled?.socket.close();
    const holder = this.#peer.connections.find((it) => queue && it.queue === queue) ?? connection;
    connection.endDial();
    if (dialled && this.#adopt(process === "reached" ? connection : holder, dialled)) return;
    dialled?.socket.close();
    if (error) events.emit("connectError", { peer, connection: connectionName(type), error });
    this.#backOff(holder, began);
    if (process === "alive") session.share(connection);
    else if (holder.queue && began >= this.#upAt && (error || dialled?.hello?.leaving)) {
      this.#onFailure(error ?? LEAVING, false, dialled);
    }
  }

  /**
   * Checks on a connection whose link is overdue, meaning that the peer has not answered a write in
   * time. Either the peer's process is paused or the link is dead, and dialling an extra socket
   * tells which. If the process answers on the extra socket or on another link, it is not paused,
   * so the overdue link is dead and is abandoned.
   *
   * The same fault may have hit the session's idle links. So each is sent a heartbeat, and is
   * abandoned too if it stays silent.
   */
  async #checkOn(connection: OutboundConnection, signal: AbortSignal): Promise<void> {
    const { session, type, queue, own } = connection;
    const began = this.#parts.clock.now();
    const suspects = session.connections.flatMap((other) => other.own ?? []).filter(isSuspect);
    const heardAt = new Map(suspects.map(({ link }) => [link, link.heardAt]));
    for (const { link } of suspects) if (link.state === "open") link.sendHeartbeat();
    const { process, dialled, error } = await session.search(type, true, signal);
    if (process !== "silent") await own!.link.answers();
    dialled?.socket.close();
    if (signal.aborted) return;
    connection.endDial();
    if (process === "silent") {
      this.#backOff(connection, began);
      if (queue && began >= this.#upAt && error) this.#onFailure(error, true);
    } else if (own!.link.state === "overdue") {
      const silentMs = this.#parts.clock.now() - (connection.overdueSince ?? began) + UNNOTICED_MS;
      for (const other of session.connections) {
        const link = other.own?.link;
        const silent = link && !link.readPaused && heardAt.get(link) === link.heardAt;
        if (!silent && other.own !== own) continue;
        session.abandon(other, silentMs);
        // Dial a replacement even with nothing to send. The RETIRED control message tells the peer
        // to stop using the old link, but an older release ignores it, and keeps writing replies to
        // the old link until a newer link is open.
        other.wanted = other.queue !== undefined;
      }
    }
  }

  /**
   * Gives a dialled socket to a connection, or returns false if the connection cannot use it. A
   * link to a process that is shutting down is kept only if replies still have to travel on it.
   */
  #adopt(connection: OutboundConnection, dialled: Dialled): boolean {
    const { session, type, queue, own } = connection;
    const leaving = dialled.hello?.leaving;
    if (!session.isSameProcess(dialled) || own || session.state === "closed") return false;
    if (leaving && !session.forReplies && !session.awaits()) return false;
    if (queue && !leaving) this.failure = undefined;
    this.#peer.budgets[type - 1].successfulConnectionAttempts++;
    connection.endDial();
    session.adopt(connection, dialled);
    return true;
  }

  /**
   * Records that a dial has failed, or has reached a process that is shutting down (`leaving`).
   * `wasCheck` means that the dial was made to check on a link that is still open.
   */
  #onFailure(error: Error, wasCheck: boolean, leaving?: Dialled): void {
    const { reachability, clock } = this.#parts;
    const { address: peer } = this.#peer;
    this.failure = { error, at: clock.now() };
    if (leaving) reachability.onGoodbye({ peer, incarnation: leaving.hello!.incarnation });
    reachability.onDialFailed(peer, wasCheck);
    this.#fail(!wasCheck && error.name !== "TimeoutError" && this.#failures >= CLOSING_DIALS);
  }

  /**
   * Fails the queued messages that must not wait for a down peer. These are the `failFast`
   * requests, or all messages if the peer could never reply (see `MustListenError`). `refused`
   * means that `CLOSING_DIALS` dials have failed, the last not by a timeout. If that is so during
   * `closeOutbound` or a shutdown, all messages are dropped. While dials only time out,
   * `closeOutbound` and a shutdown keep waiting.
   */
  #fail(refused: boolean): void {
    const cause = this.downError;
    if (cause === undefined) return;
    const mustListen = cause instanceof MustListenError;
    const detail = `${mustListen ? "" : "the peer could not be reached: "}${messageOf(cause)}`;
    for (const { queue, session } of this.#peer.connections) {
      if (queue === undefined || queue.writer !== undefined) continue;
      const closing = session.state === "flushing" || this.#parts.local.stopping;
      if (!mustListen) {
        queue.discard({ reason: NODE_DOWN, detail, cause }, ({ request }) => !!request?.failFast);
      }
      if (mustListen || closing && refused) queue.discard({ reason: CLOSED, detail, cause });
    }
  }

  /**
   * Makes a connection wait for the peer's backoff, and starts one if none is running. The time
   * that the failed dial took is deducted from the delay.
   */
  #backOff(connection: OutboundConnection, dialledAt?: number): void {
    const { timers, clock, settings } = this.#parts;
    const spentMs = dialledAt === undefined ? 0 : clock.now() - dialledAt;
    connection.endDial("waiting");
    this.#backoff ??= timers.after(
      Math.max(settings.timeouts.backoffMinMs / 2, backoffMs(settings, this.#failures++) - spentMs),
      () => this.endBackoff(),
    );
  }
}
