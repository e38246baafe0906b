// How a session proceeds (`session_states.ts` has the table of its states):
// 1. The first message for a peer creates an `open` session, and waits in a connection's queue.
// 2. `redial_loop.ts` dials. The first link decides which process the session belongs to, and
//    further links are dialled at that process's IP address.
// 3. If a dial fails or reaches another process, `process_monitor.ts` checks whether the session's
//    process still answers. If so, the connection shares the link of another connection.
// 4. When the process announces its shutdown (GOODBYE) or restarts, or an address changes, the
//    queues move to a new session. Messages wait there until a dial reaches a process that is not
//    shutting down. Dials start when the backoff ends, when the peer dials this node, and when the
//    old process closes its last link.
// 5. The old session keeps its requests in flight, and the links that their replies and cancels
//    need. It closes once those requests have settled.

import { assertInvariant } from "../../base/assert.ts";
import { isError } from "../../base/brand.ts";
import { CONNECTION_TYPES, ConnectionType } from "../../base/connection_type.ts";
import type { Endpoint } from "../../base/endpoint.ts";
import { RequestFailureReason } from "../../base/errors.ts";
import { messageOf } from "../../base/text.ts";
import { type Answer, dial, type Dialled } from "../../connect/dial.ts";
import type { Link } from "../../connect/link.ts";
import type { Parts } from "../../node/parts.ts";
import type { Socket } from "../../transport/transport.ts";
import { ControlKind, type ControlMessage } from "../../wire/control_message.ts";
import { openDialled } from "../dialled_link.ts";
import type { SendQueue } from "../writing/send_queue.ts";
import type { WriteLoop } from "../writing/write_loop.ts";
import { Canceller } from "./canceller.ts";
import { InFlight } from "./in_flight.ts";
import { OutboundConnection } from "./outbound_connection.ts";
import type { OutboundPeer } from "./outbound_peer.ts";
import { Prober } from "./prober.ts";
import { ProcessMonitor } from "./process_monitor.ts";
import {
  ownsQueues,
  SESSION_STATES,
  type SessionEvent,
  type SessionState,
} from "./session_states.ts";

/** How often a session that has given up its queues checks whether its requests have settled. */
const SETTLE_MS = 20;

const { URGENT, SMALL, LARGE } = ConnectionType;

/**
 * The outcome of `Session.search`: a socket or an error, and the state of the session's process.
 */
interface Search {
  /**
   * `reached`: the new socket leads to the process. `alive`: the dial did not reach the process,
   * but it answers on an existing link. `silent`: the dial did not reach the process, and either
   * the process answers on no link, or it answers only on links that take no messages and the dial
   * has found another process.
   */
  readonly process: "reached" | "alive" | "silent";
  readonly dialled?: Dialled;
  readonly error?: Error;
}

/**
 * What this node shares with one running process of a peer: the links that this node has dialled to
 * the process, and the requests that were sent on those links.
 */
export class Session {
  readonly peer: OutboundPeer;
  /** Indexed by `ConnectionType` minus 1. */
  readonly connections: readonly OutboundConnection[];
  /** The write loops of all the session's links, including links that are closing. */
  readonly writers: Set<WriteLoop> = new Set();
  readonly prober: Prober;
  /** True for the session that sends replies to forwarded messages, separately from requests. */
  readonly forReplies: boolean;
  /**
   * The address of the session's process, and its hello (the handshake message in which a process
   * describes itself). Unset until the first link opens.
   */
  process: Pick<Answer, "address" | "hello"> | undefined = undefined;
  /** If this node has several addresses, the one that this session uses, once that is known. */
  alias: Endpoint | undefined;
  /**
   * The address that this node gave as its own in the first dial; none if it was not listening. It
   * never changes, because the peer uses it to decide which links a reply may take.
   */
  claim: { readonly address: Endpoint | undefined } | undefined = undefined;
  /** The successor, which has inherited this session's queues. */
  next: Session | undefined = undefined;
  readonly #parts: Parts;
  readonly #canceller: Canceller;
  readonly #inFlight: InFlight;
  readonly #monitor: ProcessMonitor;
  readonly #lifetime = new AbortController();
  /**
   * Sent in each hello, so that the peer does not send this session's replies on the links of
   * another session. A successor inherits the number.
   */
  #number: number;
  #state: SessionState = "open";

  constructor(peer: OutboundPeer, queues: SendQueue[], forReplies: boolean, alias?: Endpoint) {
    this.peer = peer;
    this.forReplies = forReplies;
    this.alias = alias;
    this.#parts = peer.parts;
    this.#number = ++peer.parts.local.lastSession;
    this.connections = CONNECTION_TYPES.map((type, i) =>
      new OutboundConnection(this, type, queues[i])
    );
    this.prober = new Prober(peer.parts, this);
    this.#canceller = new Canceller(peer.parts, this);
    this.#inFlight = new InFlight(peer.parts, this.#canceller.cancel);
    this.#monitor = new ProcessMonitor(peer.parts, this, this.#inFlight);
  }

  get state(): SessionState {
    return this.#state;
  }

  get queues(): SendQueue[] {
    return this.connections.flatMap(({ queue }) => queue ?? []);
  }

  get links(): Link[] {
    return Array.from(this.writers, ({ link }) => link);
  }

  /** True when no message or cancel is queued or being written. */
  get idle(): boolean {
    return this.#canceller.idle && this.queues.every(({ size }) => size === 0);
  }

  /**
   * Whether any request that was sent on a duplex link (of this type, if given) awaits its reply.
   */
  awaits(type?: ConnectionType): boolean {
    return this.#inFlight.awaits(type);
  }

  /**
   * Whether a dial has reached this session's process. Before the first link, any process matches.
   */
  isSameProcess({ hello }: Answer): boolean {
    return this.process === undefined || this.process.hello?.incarnation === hello?.incarnation;
  }

  /**
   * Dials the session's process, normally at its known IP address. The peer's name is resolved
   * again only if the session still has its queues, and has either no link or an overdue one (a
   * link on which the peer has not answered a write in time). `side` asks for a side link: see
   * `openSide`.
   */
  dial(
    purpose: ConnectionType,
    side: boolean,
    signal: AbortSignal = this.#lifetime.signal,
    onAnswer?: (answer: Answer) => void,
  ): Promise<Dialled> {
    const { local } = this.#parts;
    const { address: peer, addresses: { rank } } = this.peer;
    const states = this.connections.flatMap(({ own }) => own?.link.state ?? []);
    const byName = this.queues.length > 0 && (states.length === 0 || states.includes("overdue"));
    const address = byName ? undefined : this.process?.address;
    const claim = (socket: Socket): Endpoint | undefined => {
      if (this.claim !== undefined) return this.claim.address;
      const address = local.address && ((this.alias ??= local.aliasOn(socket)) ?? local.address);
      return (this.claim = { address }).address;
    };
    const to = `${peer} ${this.#number}`;
    return dial(this.#parts, { peer, to, purpose, side, address, claim, onAnswer, rank }, signal);
  }

  /**
   * Dials, and finds out whether the session's process is still there. If the dial reaches another
   * process and this session's process cannot take messages, the queues move to a new session.
   */
  async search(type: ConnectionType, side: boolean, signal: AbortSignal): Promise<Search> {
    const { peer } = this;
    const answers: Answer[] = [];
    const result: Omit<Search, "process"> = await this
      .dial(type, side, signal, (answer) => answers.push(answer))
      .then(
        (dialled) => ({ dialled }),
        (cause) => ({ error: isError(cause) ? cause : new Error(messageOf(cause)) }),
      );
    // The same answers may show that the processes of the peer's other sessions are gone.
    for (const other of peer.sessions) {
      if (other === this || other.#monitor.whyGone(answers) === undefined) continue;
      other.#monitor.check(answers).then(() => peer.redial.run());
    }
    if (result.dialled && this.isSameProcess(result.dialled)) {
      return { ...result, process: "reached" };
    }
    const alive = !signal.aborted && await this.#monitor.check(answers);
    // If the process answers only on links that take no messages, prefer the newly dialled process.
    if (alive && (!result.dialled || this.connections.some(({ own }) => own))) {
      return { ...result, process: "alive" };
    }
    if (result.dialled && !signal.aborted) this.handOver();
    return { ...result, process: "silent" };
  }

  /**
   * Opens a side link: an extra link besides the urgent, small and large connections, which appears
   * in none of this node's events or metrics. `Canceller` sends cancels on a side link, and
   * `Prober` sends a probe. If a dial reaches another process, it dials again, up to `tries` times.
   */
  async openSide(type: ConnectionType, tries: number = 1): Promise<WriteLoop> {
    const dialled = await this.dial(type, true);
    if (this.state !== "closed" && this.isSameProcess(dialled)) return this.#open(dialled);
    dialled.socket.close();
    if (tries > 1) return this.openSide(type, tries - 1);
    throw new Error("another process has answered");
  }

  /** Gives a connection a newly dialled link to the session's process. */
  adopt(connection: OutboundConnection, dialled: Dialled): void {
    const { address, hello, from } = dialled;
    const writer = this.#open(dialled);
    this.process = { address, hello };
    this.claim ??= { address: from };
    this.#monitor.onReached();
    if (connection.queue !== undefined) this.peer.addresses.onOpen(dialled);
    if (hello === undefined) this.prober.watch(writer);
    if (hello?.leaving) this.#onGoodbye();
    connection.use(writer);
    // The peer sends no reply on a link until it has read something there, so send a heartbeat.
    if (!writer.busy || this.awaits(connection.type)) writer.link.sendHeartbeat();
  }

  /**
   * Lets a connection that could not get a link share another connection's link. The urgent link is
   * the last choice, to keep it free for urgent messages.
   */
  share(connection: OutboundConnection): void {
    const others = [SMALL, LARGE, URGENT].map((type) => this.connections[type - 1].own);
    const writer = others.find((writer) => writer?.link.state === "open");
    if (connection.writer === undefined && writer !== undefined) connection.use(writer);
  }

  /**
   * Gives up a connection's link, which has received nothing for up to `silentMs` although the
   * process answers elsewhere. TCP doubles its retransmission delay after each try, so the next
   * retransmission is at most `silentMs` away. If the network has recovered, the link therefore
   * delivers within that time. If the link does not, it is closed, so that the requests that were
   * lost with it can fail before their deadlines.
   */
  abandon(connection: OutboundConnection, silentMs: number): void {
    const { link } = connection.own!;
    const { heardAt } = link;
    connection.retire();
    this.#inFlight.retire(link);
    this.#parts.timers.after(silentMs, () => {
      if (link.heardAt !== heardAt || link.readPaused || !this.awaits()) return;
      link.close(new Error("the peer is up, but does not answer on this connection"));
    });
  }

  /** Stops taking new messages. The queued ones are still sent. */
  flush(): void {
    this.#transition("flush");
  }

  /** Moves the queues to a new session. It does nothing if this session has no queues. */
  handOver(): void {
    const { queues, state, peer } = this;
    if (queues.length === 0) return;
    this.next = new Session(peer, queues, this.forReplies, this.alias);
    if (state === "flushing") this.next.flush();
    this.next.#number = this.#number;
    peer.sessions = [...peer.sessions, this.next];
    this.#settle();
  }

  /**
   * Drops the queued messages, and closes the links that are in the middle of writing a message.
   */
  discard(detail: string): void {
    const { queues } = this;
    if (queues.length > 0) this.#settle();
    for (const writer of this.writers) if (writer.inMessage) writer.link.close();
    for (const queue of queues) {
      queue.discard({ reason: RequestFailureReason.CLOSED, detail });
      queue.close();
    }
    if (!this.awaits() && this.#canceller.idle) this.close();
  }

  /**
   * Closes the links gracefully. The session must have given up its queues. It is removed from its
   * peer when the last link has closed.
   */
  close(): void {
    this.#transition("close");
    this.#lifetime.abort(new Error("the session has ended"));
    for (const connection of this.connections) {
      connection.endDial();
      connection.use(undefined);
    }
    for (const link of this.links) link.end();
    if (this.writers.size === 0) this.peer.sessions = this.peer.sessions.filter((s) => s !== this);
  }

  /** Applies an event from `SESSION_STATES`. This is the only place where the state changes. */
  #transition(event: SessionEvent): void {
    this.#state = SESSION_STATES[this.#state][event] ?? this.#state;
    assertInvariant(
      this.connections.every(({ queue }) => (queue !== undefined) === ownsQueues(this.#state)),
      "a session has its queues exactly while it is open or flushing",
    );
  }

  /**
   * Gives up the queues, and closes the session once no reply or cancel is outstanding. After a
   * GOODBYE, the session also waits for the peer to close the links.
   */
  #settle(): void {
    const { timers, local } = this.#parts;
    for (const connection of this.connections) {
      connection.queue?.drainTo(undefined);
      connection.queue = undefined;
      connection.wanted = false;
    }
    this.#transition("releaseQueues");
    const closeIfSettled = (): void => {
      if (this.state === "closed" || local.phase === "closed") return;
      const busy = this.awaits() || !this.#canceller.idle;
      if (busy || this.state === "left" && this.writers.size > 0) {
        timers.after(SETTLE_MS, closeIfSettled);
      } else this.close();
    };
    timers.after(SETTLE_MS, closeIfSettled);
  }

  #open(dialled: Dialled): WriteLoop {
    const writer = openDialled(this.peer.parts, dialled);
    this.writers.add(writer);
    this.#inFlight.add(writer.link, dialled);
    writer.link.observe({
      onControl: (message) => this.#onControl(message, dialled),
      onChange: () => this.#onChange(writer),
    });
    return writer;
  }

  #onControl(message: ControlMessage, { address, resolved }: Dialled): void {
    const { addresses, redial } = this.peer;
    if (message.kind === ControlKind.OPEN) {
      const connection = this.connections[message.connection - 1];
      // If the connection already has a link, the peer suspects it is dead. A heartbeat tests the
      // link.
      connection.own?.link.sendHeartbeat();
      redial.want(connection);
    }
    if (message.kind !== ControlKind.GOODBYE || this.state === "left" || this.forReplies) return;
    const current = this.queues.length > 0;
    addresses.deprioritize(address);
    this.#onGoodbye();
    if (current) redial.onGoodbye(resolved.length === 1);
  }

  /**
   * Makes new messages wait for the peer's next process. A session for replies carries on, because
   * a process that is shutting down may still be waiting for those replies.
   */
  #onGoodbye(): void {
    if (this.forReplies) return;
    this.handOver();
    this.#transition("goodbye");
  }

  #onChange(writer: WriteLoop): void {
    const { link } = writer;
    const { redial } = this.peer;
    if (link.closed) {
      this.#monitor.onLinkClosed(link);
      this.writers.delete(writer);
    }
    for (const connection of this.connections) {
      if (connection.writer !== writer) continue;
      if (!link.ended) connection.syncWithLink();
      else {
        connection.use(undefined);
        redial.onLinkLost(connection, link);
      }
    }
    // If the peer's host has rebooted, the other links look open until something is written to
    // them. So when one link fails, heartbeats test the others.
    if (link.closed && link.error) this.links.forEach((other) => other.sendHeartbeat());
    if (this.state === "closed" && this.writers.size === 0) this.close();
    else if (this.state === "left" && this.writers.size === 0) redial.restart();
    else if (link.ended || link.state === "overdue") redial.run();
  }
}
