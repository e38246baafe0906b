import type { Endpoint } from "../../base/endpoint.ts";
import type { PermitLimiter } from "../../base/permits.ts";
import type { PeerPart } from "../../node/peers.ts";
import { PeerBudget } from "../budgets.ts";
import type { Link } from "../../connect/link.ts";
import { ReadyQueue } from "../ready_queue.ts";
import { SendQueue } from "../writing/send_queue.ts";
import { NameAddresses } from "./name_addresses.ts";
import type { OutboundConnection } from "./outbound_connection.ts";
import { RedialLoop } from "./redial_loop.ts";
import { Session } from "./session.ts";

/** All that a node keeps in order to send to one peer, on links that it dials. */
export class OutboundPeer extends PeerBudget implements PeerPart {
  readonly readyQueue: ReadyQueue = new ReadyQueue(this.parts, this.address, this.budgets);
  readonly addresses: NameAddresses = new NameAddresses(this);
  readonly redial: RedialLoop = new RedialLoop(this.parts, this);
  /** The budgets of replies to forwarded messages, once there has been one. */
  replyBudget: PeerBudget | undefined = undefined;
  timeouts = 0;
  /**
   * Usually one. Earlier ones stay until their requests have settled. Replies to forwarded messages
   * have their own. A node with many addresses has one for each that the peer uses, since a reply
   * must come from the address that was asked.
   */
  sessions: readonly Session[] = [];

  get connections(): OutboundConnection[] {
    return this.sessions.flatMap((session) => session.connections);
  }

  get queues(): SendQueue[] {
    return this.sessions.flatMap((session) => session.queues);
  }

  /** Replies and forwarded copies for an address that is down keep nothing, however long they claim to live. */
  get idle(): boolean {
    if (this.readyQueue.producers > 0 || this.sessions.some((each) => each.awaits())) return false;
    const down = this.isDown(this.parts.clock.now());
    return this.queues.every(({ size, own }) => (down ? own : size) === 0);
  }

  /** Whether dials are failing. It lapses, since nothing is dialled while nothing is sent. */
  isDown(now: number): boolean {
    const { backoffMaxMs, connectMs, handshakeMs } = this.parts.settings.timeouts;
    const { trouble, failure } = this.redial;
    return trouble !== undefined && now < failure!.at + backoffMaxMs + connectMs + handshakeMs;
  }

  /** The session for messages that must come from `alias`. With `replyLimiter`, the one for replies. */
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

  /** The peer has dialled this node, so it is up. If it has restarted, a probe finds the links that are dead. */
  onSeen(): void {
    this.redial.onSeen();
    for (const { prober } of this.sessions) prober.schedule();
  }

  /** Has the peer dialled though nothing has been sent to it, unless it is being closed. */
  seek(): void {
    if (!this.sessions.some(({ state }) => state === "flushing")) this.sessionFor();
    this.redial.run();
  }

  onFreed(): void {
    for (const session of this.sessions) {
      session.discard("the peer was idle, or could not be reached");
    }
  }

  /** Replaces the links, and the dials under way. The write in progress has as long as a dial may take. */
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

  /** Starts new sessions, which give this node's present address. */
  renew(): void {
    for (const session of this.sessions) {
      if (session.claim === undefined) continue;
      for (const connection of session.connections) connection.endDial();
      session.handOver();
    }
    this.redial.restart();
  }

  /**
   * Closes the present sessions, and lets later sends start a new one. It waits up to `graceMs` for
   * their queues, and then for the peer to say that it has read them.
   */
  async close(graceMs: number, detail: string): Promise<void> {
    const { sessions } = this;
    const closing = (): Session[] => sessions.flatMap(withSuccessors);
    for (const session of sessions) if (session.state === "open") session.state = "flushing";
    if (graceMs > 0) {
      this.redial.hurry();
      await this.#untilFlushed(closing, this.parts.clock.now() + graceMs);
    }
    for (const session of closing()) session.discard(detail);
  }

  /** Waits until the sessions have written their messages and the peer has confirmed them, or until `deadline`. */
  #untilFlushed(sessions: () => Session[], deadline: number): Promise<void> {
    const links = (): Link[] => sessions().flatMap((session) => session.links);
    const confirmationDeadlines = (): number[] =>
      links().flatMap(({ unconfirmedUntil }) => unconfirmedUntil ?? []);
    // A client's program may exit once the close has resolved, so a client waits for replies too.
    const written = (): boolean =>
      sessions().every((session) =>
        session.idle && !(session.claim?.address === undefined && session.awaits())
      );
    const done = (): boolean => {
      for (const link of links()) link.confirm();
      return written() && confirmationDeadlines().length === 0;
    };
    // A message that has expired needs no confirmation.
    return this.parts.progress.until(
      done,
      () => written() ? Math.min(deadline, Math.max(...confirmationDeadlines())) : deadline,
    );
  }
}

/** A session, and those that have taken its queues in turn. */
function withSuccessors(session: Session): Session[] {
  return session.next === undefined ? [session] : [session, ...withSuccessors(session.next)];
}
