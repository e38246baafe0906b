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

/** A link that breaks sooner than this counts as a failed dial, since a peer may accept and hang up. */
const STABLE_AFTER_MS = 1000;

/** A close gives up on a peer after this many dials have failed, since one may be bad luck. */
const CLOSING_DIALS = 4;

/** The longest that a cut lasts before a link with requests in flight is overdue, with a margin. */
const UNNOTICED_MS = 3000;

const { CLOSED, NODE_DOWN } = RequestFailureReason;

/** The last dial's error when the peer has said goodbye. */
const LEAVING = new Error("the peer is shutting down");

/** Whether a link's silence would show a cut. A link that is writing or pushed back may only be slow. */
function isSuspect({ busy, link }: WriteLoop): boolean {
  return link.state === "overdue" || link.state === "open" && !busy && !link.peerPaused;
}

/**
 * Dials every link of one peer, with one backoff. A message with no link waits in its queue until
 * `#connect` has given its connection one. `run` starts dials, and `hurry` ends the backoff.
 */
export class RedialLoop {
  /** Why the peer could not be reached, and when. A dial that works clears it. */
  failure: { readonly error: Error; readonly at: number } | undefined = undefined;
  readonly #parts: Parts;
  readonly #peer: OutboundPeer;
  #failures = 0;
  #upAt = -Infinity;
  #seenAt = -Infinity;
  #backoff: Timer | undefined;
  #failing: Timer | undefined;
  #starting: Promise<void> | undefined;

  constructor(parts: Parts, peer: OutboundPeer) {
    this.#parts = parts;
    this.#peer = peer;
  }

  /** Why the peer is down, if its state says so. */
  get trouble(): Error | undefined {
    return this.failure && this.#parts.reachability.isDown(this.#peer.address)
      ? this.failure.error
      : undefined;
  }

  /** Dials for each connection that needs it, once the present change is over. */
  run(): void {
    this.#starting ??= Promise.resolve().then(() =>
      this.#parts.scope.run(() => this.#startDials())
    );
  }

  /** Asks for a link. With `failFast`, a request in its queue is not to wait for a peer that is down. */
  want(connection: OutboundConnection, failFast: boolean = false): void {
    const { trouble } = this;
    // Unless the next dial is at hand, and will be as quick to tell as the last.
    const hopeless = trouble !== undefined && (this.#backoff !== undefined ||
      trouble.name === "TimeoutError" || trouble === LEAVING);
    // A turn later, so that a caller who retries at once cannot keep the next dial from happening.
    if (hopeless && (failFast || trouble instanceof MustListenError)) {
      this.#failing ??= this.#parts.timers.after(1, () => {
        this.#failing = undefined;
        this.#fail(false);
      });
    }
    if (connection.own !== undefined || connection.wanted) return;
    connection.wanted = true;
    this.run();
  }

  /** Ends the backoff, since there is reason to think that a dial will work. */
  hurry(): void {
    this.#parts.timers.cancel(this.#backoff);
    this.#backoff = undefined;
    for (const each of this.#peer.connections) if (each.dial === "waiting") each.dial = undefined;
    this.run();
  }

  /** Ends the backoff on a sign of life, at most once a second: two nodes' failing dials are signs to each other. */
  onSeen(): void {
    const now = this.#parts.clock.now();
    if (now - this.#seenAt < STABLE_AFTER_MS) return;
    this.#seenAt = now;
    this.hurry();
  }

  /** The peer is up again. A dial that began earlier may yet fail, which no longer says that it is down. */
  onUp(): void {
    this.#upAt = this.#parts.clock.now();
    this.onSeen();
  }

  /** Starts afresh, as if no dial had failed. */
  restart(): void {
    this.#failures = 0;
    this.failure = undefined;
    this.hurry();
  }

  /** The process that took the peer's messages is leaving. Unless it is `alone`, another may take them now. */
  onGoodbye(alone: boolean): void {
    const { peers, clock } = this.#parts;
    if (!alone || peers.get(this.#peer.address)?.incarnation === SEVERAL) return this.restart();
    this.#failures = 0;
    this.failure = { error: LEAVING, at: clock.now() };
    this.#fail(false);
    this.hurry();
  }

  /** A connection's link has ended, and not at its wish. */
  onLinkLost(connection: OutboundConnection, link: Link): void {
    if (this.#parts.clock.now() - link.openedAt >= STABLE_AFTER_MS) this.#failures = 0;
    else if (link.error) this.#peer.addresses.shun((link.handshake as Dialled).address);
    if (link.error !== undefined || link.heartbeat !== undefined) this.#backOff(connection);
  }

  /** A peer that is down gets one dial at a time for each session. One that is missed gets it with nothing to send. */
  #startDials(): void {
    const { reachability } = this.#parts;
    const { connections, address } = this.#peer;
    const { trouble } = this;
    const current = connections.filter(({ queue }) => queue !== undefined);
    const missed = reachability.isMissed(address) && !(trouble instanceof MustListenError);
    this.#starting = undefined;
    if (missed && current.length > 0 && !current.some((c) => c.writer || c.dial || c.needsDial)) {
      current[ConnectionType.SMALL - 1].wanted = true;
    }
    for (const connection of connections) {
      const { dial, queue, own, session } = connection;
      if (dial !== undefined || !connection.needsDial) continue;
      if (trouble && queue && session.connections.some(({ dial }) => dial)) continue;
      const { signal } = connection.dial = new AbortController();
      const work = own ? this.#checkOn(connection, signal) : this.#connect(connection, signal);
      work.finally(() => this.run());
    }
  }

  /**
   * Dials a link for a connection. If another process has taken over its queue, the link goes with
   * the queue. With no link it waits for the backoff, and shares another's if its process is alive.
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
   * Dials a spare socket for a connection whose link is overdue, and ends that link if its process
   * answers elsewhere. Such a process is not paused, so the link's own path has been cut. Whatever
   * cut it may have cut the session's idle links too, so those that stay silent end with it.
   */
  async #checkOn(connection: OutboundConnection, signal: AbortSignal): Promise<void> {
    const { session, type, queue, own } = connection;
    const began = this.#parts.clock.now();
    const suspects = session.connections.flatMap((other) => other.own ?? []).filter(isSuspect);
    const heardAt = new Map(suspects.map(({ link }) => [link, link.heardAt]));
    for (const { link } of suspects) if (link.state === "open") link.beat();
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
        // A peer that does not know RETIRED stops using a link only when it has a newer one.
        other.wanted = other.queue !== undefined;
      }
    }
  }

  /** Returns false if the connection has no use for the socket. A process that is leaving takes no messages. */
  #adopt(connection: OutboundConnection, dialled: Dialled): boolean {
    const { session, type, queue, own } = connection;
    const leaving = dialled.hello?.leaving;
    if (!session.is(dialled) || own || session.state === "closed") return false;
    if (leaving && !session.forReplies && !session.awaits()) return false;
    if (queue && !leaving) this.failure = undefined;
    this.#peer.budgets[type - 1].successfulConnectionAttempts++;
    connection.endDial();
    session.adopt(connection, dialled);
    return true;
  }

  /** A dial has failed, or has reached a process that is `leaving`. A `spare` one checked on an open link. */
  #onFailure(error: Error, spare: boolean, leaving?: Dialled): void {
    const { reachability, clock } = this.#parts;
    const { address: peer } = this.#peer;
    this.failure = { error, at: clock.now() };
    if (leaving) reachability.onGoodbye({ peer, incarnation: leaving.hello!.incarnation });
    reachability.onDialFailed(peer, spare);
    this.#fail(!spare && error.name !== "TimeoutError" && this.#failures >= CLOSING_DIALS);
  }

  /** Fails the queued messages that are not to wait. A close waits for a silent peer, but not for one that has `refused`. */
  #fail(refused: boolean): void {
    const cause = this.trouble;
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

  /** Makes a connection wait for the end of the peer's backoff. The time that its dial took counts. */
  #backOff(connection: OutboundConnection, dialledAt?: number): void {
    const { timers, clock, settings } = this.#parts;
    const spentMs = dialledAt === undefined ? 0 : clock.now() - dialledAt;
    connection.endDial("waiting");
    this.#backoff ??= timers.after(
      Math.max(settings.timeouts.backoffMinMs / 2, backoffMs(settings, this.#failures++) - spentMs),
      () => this.hurry(),
    );
  }
}
