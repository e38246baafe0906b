// This folder sends messages on the links that this node dials, and replaces those links when they
// fail. Start with `OutboundPeer`, and then read `session.ts`. A peer is an address. A `Session` is
// what this node shares with one process at that address, and has three `OutboundConnection`s.
// `RedialLoop` decides when to dial. The other files each do one job for a session or a peer.

import type { Endpoint } from "../../base/endpoint.ts";
import type { PermitLimiter } from "../../base/permits.ts";
import type { PeerSection } from "../../node/peers.ts";
import { PeerBudget } from "../budgets.ts";
import type { Link } from "../../connect/link.ts";
import { ReadyQueue } from "../ready_queue.ts";
import { SendQueue } from "../writing/send_queue.ts";
import { NameAddresses } from "./name_addresses.ts";
import type { OutboundConnection } from "./outbound_connection.ts";
import { RedialLoop } from "./redial_loop.ts";
import { Session } from "./session.ts";

/** The state that a node keeps in order to send to one peer, on links that the node dials. */
export class OutboundPeer extends PeerBudget implements PeerSection {
  readonly readyQueue: ReadyQueue = new ReadyQueue(this.parts, this.address, this.budgets);
  readonly addresses: NameAddresses = new NameAddresses(this);
  readonly redial: RedialLoop = new RedialLoop(this.parts, this);
  /** The budgets for replies to forwarded messages. They are created for the first such reply. */
  replyBudget: PeerBudget | undefined = undefined;
  /** How many requests to the peer have timed out. */
  timeouts = 0;
  /**
   * There is usually one session, but there can be more:
   * - A replaced session stays until its requests have settled.
   * - Replies to forwarded messages have a session of their own.
   * - A node with several addresses has a session for each address that the peer uses, since a
   *   reply must come from the address to which the request was sent.
   */
  sessions: readonly Session[] = [];

  get connections(): OutboundConnection[] {
    return this.sessions.flatMap((session) => session.connections);
  }

  get queues(): SendQueue[] {
    return this.sessions.flatMap((session) => session.queues);
  }

  /**
   * Whether the peer table may free this entry. While the peer is down, only the application's own
   * messages prevent that. Replies and forwarded copies do not, because another node chose their
   * deadlines and could use them to fill the table.
   */
  get idle(): boolean {
    if (this.readyQueue.producers > 0 || this.sessions.some((each) => each.awaits())) return false;
    const down = this.isDown(this.parts.clock.now());
    return this.queues.every(({ size, own }) => (down ? own : size) === 0);
  }

  /**
   * Whether dials to the peer are failing. A failure that is older than the longest backoff plus
   * one dial's timeouts does not count, because a peer that is sent nothing is not dialled, and may
   * have come back unnoticed.
   */
  isDown(now: number): boolean {
    const { backoffMaxMs, connectMs, handshakeMs } = this.parts.settings.timeouts;
    const { downError, failure } = this.redial;
    return downError !== undefined && now < failure!.at + backoffMaxMs + connectMs + handshakeMs;
  }

  /**
   * Finds or creates the open session for messages that must come from the local address `alias`.
   * If `replyLimiter` is given, returns the session for replies to forwarded messages.
   */
  sessionFor(alias?: Endpoint, replyLimiter?: PermitLimiter): Session {
    const forReplies = replyLimiter !== undefined;
    for (const session of this.sessions) {
      if (session.state !== "open" || session.forReplies !== forReplies) continue;
      if (alias === undefined || (session.alias ??= alias) === alias) return session;
    }
    const { budgets } = forReplies
      ? this.replyBudget ??= new PeerBudget(this.parts, this.address, replyLimiter)
      : this;
    const queues = budgets.map((budget) => new SendQueue(this.parts, budget));
    this.sessions = [...this.sessions, new Session(this, queues, forReplies, alias)];
    return this.sessions.at(-1)!;
  }

  /**
   * Called when the peer has dialled this node, which proves that it is up. It may have restarted,
   * so a probe (an ECHO request) checks whether the existing non-duplex links, which have no
   * heartbeats, are dead.
   */
  onSeen(): void {
    this.redial.onSeen();
    for (const { prober } of this.sessions) prober.schedule();
  }

  /**
   * Starts dialling even with nothing to send, to learn when the peer is back. No session is
   * created for that while `closeOutbound` is in progress.
   */
  seek(): void {
    if (!this.sessions.some(({ state }) => state === "flushing")) this.sessionFor();
    this.redial.run();
  }

  onFreed(): void {
    for (const session of this.sessions) {
      session.discard("the peer was idle, or could not be reached");
    }
  }

  /**
   * Replaces all links, and restarts the dials in progress. A write in progress gets `connectMs` to
   * finish before its link is closed.
   */
  interrupt(): void {
    const { timers, settings } = this.parts;
    for (const connection of this.connections) {
      const link = connection.own?.link;
      connection.endDial();
      connection.retire();
      if (link === undefined) continue;
      timers.after(settings.timeouts.connectMs, () => link.state === "ending" && link.close());
    }
    this.redial.restart();
  }

  /**
   * Replaces the sessions after this node's address has changed, so that the peer learns the new
   * one.
   */
  renew(): void {
    for (const session of this.sessions) {
      if (session.claim === undefined) continue;
      for (const connection of session.connections) connection.endDial();
      session.handOver();
    }
    this.redial.restart();
  }

  /**
   * Closes the current sessions. A later send starts a new session. Waits up to `graceMs` for the
   * queued messages to be written, and for the peer to confirm that it has read them.
   */
  async close(graceMs: number, detail: string): Promise<void> {
    const { sessions } = this;
    const closing = (): Session[] => sessions.flatMap(withSuccessors);
    for (const session of sessions) session.flush();
    if (graceMs > 0) {
      this.redial.endBackoff();
      await this.#untilFlushed(closing, this.parts.clock.now() + graceMs);
    }
    for (const session of closing()) session.discard(detail);
  }

  /**
   * Waits until the sessions have written their messages and the peer has confirmed them, or until
   * `deadline`.
   */
  #untilFlushed(sessions: () => Session[], deadline: number): Promise<void> {
    const links = (): Link[] => sessions().flatMap((session) => session.links);
    const confirmationDeadlines = (): number[] =>
      links().flatMap(({ unconfirmedUntil }) => unconfirmedUntil ?? []);
    // A client (a node that does not listen) may exit once the close has resolved, which would lose
    // the replies that are still on their way. So a client's close also waits for those replies.
    const written = (): boolean =>
      sessions().every((session) =>
        session.idle && !(session.claim?.address === undefined && session.awaits())
      );
    const done = (): boolean => {
      for (const link of links()) link.confirm();
      return written() && confirmationDeadlines().length === 0;
    };
    // A message that has expired needs no confirmation. So once everything is written, the wait
    // lasts only until the last unconfirmed message expires.
    return this.parts.progress.until(
      done,
      () => written() ? Math.min(deadline, Math.max(...confirmationDeadlines())) : deadline,
    );
  }
}

/** A session, followed by each session that has since inherited its queues. */
function withSuccessors(session: Session): Session[] {
  return session.next === undefined ? [session] : [session, ...withSuccessors(session.next)];
}
