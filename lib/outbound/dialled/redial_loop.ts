import { isError } from "../../base/brand.ts";
import { connectionName, ConnectionType } from "../../base/connection_type.ts";
import { RequestFailureReason } from "../../base/errors.ts";
import { messageOf } from "../../base/text.ts";
import type { Timer } from "../../base/timers.ts";
import { type Answer, type Dialled, MustListenError } from "../../connect/dial.ts";
import type { Link } from "../../connect/link.ts";
import type { Parts } from "../../node/parts.ts";
import { SEVERAL } from "../../node/presence.ts";
import { backoffMs } from "../dialled_link.ts";
import type { OutboundConnection } from "./outbound_connection.ts";
import type { OutboundPeer } from "./outbound_peer.ts";
import type { Session } from "./session.ts";

/** A link that breaks sooner than this counts as a failed dial, since a peer may accept and hang up. */
const STABLE_AFTER_MS = 1000;

const { CLOSED, NODE_DOWN } = RequestFailureReason;

/** The last dial's error when the peer has said goodbye. */
const LEAVING = new Error("the peer is shutting down");

/**
 * Dials every link of one peer, with one backoff. A message with no link waits in its queue until
 * `#dial` has given its connection one. `run` starts dials, and `hurry` ends the backoff.
 */
export class RedialLoop {
  /** Why the peer could not be reached, and when. A dial that works clears it. */
  failure: { readonly error: Error; readonly at: number } | undefined = undefined;
  readonly #parts: Parts;
  readonly #peer: OutboundPeer;
  #failures = 0;
  #upAt = -Infinity;
  #backoff: Timer | undefined;
  #failing: Timer | undefined;
  #starting: Promise<void> | undefined;

  constructor(parts: Parts, peer: OutboundPeer) {
    this.#parts = parts;
    this.#peer = peer;
  }

  /** Why the peer is down, if its state says so. */
  get trouble(): Error | undefined {
    return this.failure && this.#parts.presence.isDown(this.#peer.address)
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

  /** The peer is up again. A dial that began earlier may yet fail, which no longer says that it is down. */
  onUp(): void {
    this.#upAt = this.#parts.clock.now();
    this.hurry();
  }

  /** Starts afresh, as if no dial had failed. */
  restart(): void {
    this.#failures = 0;
    this.failure = undefined;
    this.hurry();
  }

  /** Gives up a session's dials. */
  stop(session: Session): void {
    for (const connection of session.connections) {
      if (connection.dial instanceof AbortController) connection.dial.abort();
      connection.dial = undefined;
    }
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
    if (link.error === undefined && link.heartbeat === undefined) return;
    if (connection.dial instanceof AbortController) connection.dial.abort();
    this.#backOff(connection, 0);
  }

  /** A peer that is down gets one dial at a time. One that is missed gets it with nothing to send. */
  #startDials(): void {
    const { presence } = this.#parts;
    const { connections, address } = this.#peer;
    const { trouble } = this;
    const current = connections.filter(({ queue }) => queue !== undefined);
    const missed = presence.isMissed(address) && !(trouble instanceof MustListenError);
    this.#starting = undefined;
    if (missed && current.length > 0 && !current.some((c) => c.writer || c.dial || c.needsDial)) {
      current[ConnectionType.SMALL - 1].wanted = true;
    }
    for (const connection of connections) {
      if (connection.dial !== undefined || !connection.needsDial) continue;
      if (trouble && connection.queue && current.some(({ dial }) => dial)) continue;
      this.#dial(connection).finally(() => this.run());
    }
  }

  /** Dials for a connection, finds out whether its session's process is still there, and acts on that. */
  async #dial(connection: OutboundConnection): Promise<void> {
    const { session, type, own: overdue, queue } = connection;
    const { signal } = connection.dial = new AbortController();
    const began = this.#parts.clock.now();
    const answers: Answer[] = [];
    connection.wanted = false;
    if (!overdue) this.#peer.budgets[type - 1].connectionAttempts++;
    const result = await session.dial(type, !!overdue, signal, (answer) => answers.push(answer))
      .catch((cause) => isError(cause) ? cause : new Error(messageOf(cause)));
    const [dialled, error] = isError(result) ? [undefined, result] : [result, undefined];
    for (const other of this.#peer.sessions) {
      if (other !== session && other.whyGone(answers)) other.check(answers).then(() => this.run());
    }
    const reached = dialled !== undefined && session.is(dialled);
    const alive = reached || !signal.aborted && await session.check(answers);
    if (overdue ? alive : reached && connection.writer) await connection.pause();
    if (signal.aborted) return dialled?.socket.close();

    connection.dial = undefined;
    // Another process has answered and this one does not, so the messages go to the other.
    if (dialled !== undefined && !alive) session.handOver();
    const heir = (queue && !connection.queue && session.next?.connections[type - 1]) || connection;
    if (dialled !== undefined && !overdue && this.#adopt(reached ? connection : heir, dialled)) {
      return;
    }
    dialled?.socket.close();
    if (error !== undefined && !overdue) {
      const peer = this.#peer.address;
      this.#parts.events.emit("connectError", { peer, connection: connectionName(type), error });
    }
    if (overdue && alive) {
      // The process answers a new dial and not this link. So it is not paused: the network was cut.
      if (connection.own?.link.state === "overdue") connection.retire();
      return;
    }
    if (overdue && dialled && heir !== connection) return;
    this.#backOff(heir, this.#parts.clock.now() - began);
    if (alive && !reached) session.share(connection);
    else if (queue && began >= this.#upAt && (error || dialled?.hello?.leaving)) {
      this.#onFailure(error, !!overdue, dialled);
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
    session.adopt(connection, dialled);
    return true;
  }

  /** A dial has failed, or has reached a process that is `leaving`. A `spare` one checked on an open link. */
  #onFailure(error: Error = LEAVING, spare: boolean, leaving: Dialled | undefined): void {
    const { presence, clock } = this.#parts;
    const { address: peer } = this.#peer;
    this.failure = { error, at: clock.now() };
    if (leaving) presence.onGoodbye({ peer, incarnation: leaving.hello!.incarnation });
    presence.onDialFailed(peer, spare);
    this.#fail(!spare && error.name !== "TimeoutError");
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
  #backOff(connection: OutboundConnection, spentMs: number): void {
    const { timers, settings } = this.#parts;
    if (!(connection.dial instanceof AbortController) || connection.dial.signal.aborted) {
      connection.dial = "waiting";
    }
    this.#backoff ??= timers.after(
      Math.max(settings.timeouts.backoffMinMs / 2, backoffMs(settings, this.#failures++) - spentMs),
      () => this.hurry(),
    );
  }
}
