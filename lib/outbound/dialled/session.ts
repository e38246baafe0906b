// The life of a session:
// 1. The first message for a peer makes a session, which is `open`. The message waits in its
//    connection's queue.
// 2. `redial_loop.ts` dials. The first link says which process the session is with, and further
//    links dial the address that it reached.
// 3. If a dial fails or reaches another process, the session asks whether its own still answers. If
//    it does, that connection shares another's link.
// 4. A goodbye, a restart or a change of address hands the queues over to a new session, which has
//    no link. So messages wait there until `redial_loop.ts` reaches a process that is not leaving.
//    It dials when its backoff ends, when the peer dials in, and when the process that left hangs
//    up.
// 5. The old session is then `left` or `settling`. It keeps its requests, their cancels and the
//    links for their replies, and is `closed` once they have settled.
// `closeOutbound` makes a session `flushing`: it keeps its queues until they are empty, and then
// settles.

import { isError } from "../../base/brand.ts";
import { CONNECTION_TYPES, ConnectionType } from "../../base/connection_type.ts";
import type { Endpoint } from "../../base/endpoint.ts";
import { RequestFailureReason } from "../../base/errors.ts";
import { messageOf } from "../../base/text.ts";
import { type Answer, dial, type Dialled } from "../../connect/dial.ts";
import type { Link } from "../../connect/link.ts";
import type { Parts } from "../../node/parts.ts";
import { anyAnswers, SEVERAL } from "../../node/reachability.ts";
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

/** Behind a load balancer, a process with no link is gone once this many dials have reached others. */
const MAX_MISSES = 8;

/**
 * A proxy whose backend has died accepts each dial and hangs up. So does a live node at a limit,
 * so a process with no link is gone only once dials have ended that way for this long.
 */
const BROKEN_OFF_MS = 1500;

/** How often a session that takes no messages looks whether its requests have settled. */
const SETTLE_MS = 20;

const REFUSED = "the peer has gone, and its port refuses connections";
const BROKEN_OFF = "the peer has gone, and its address accepts connections only to close them";
const RESTARTED = "the peer has restarted";

const { URGENT, SMALL, LARGE } = ConnectionType;

/** What a dial has given: a socket or an error, and news of the session's process. */
interface Search {
  /** `reached` if the socket leads to it, and otherwise `alive` if it answers on a link. */
  readonly process: "reached" | "alive" | "silent";
  readonly dialled?: Dialled;
  readonly error?: Error;
}

/**
 * What this node shares with one running process: the links that it has dialled, and the requests
 * that have left on them. The first link says which process that is. When the peer's queues move
 * on to the next session, this one lasts until its requests have settled.
 */
export class Session {
  readonly peer: OutboundPeer;
  /** In the order of the connection types. */
  readonly connections: readonly OutboundConnection[];
  /** The write loops of all its links, those that are ending included. */
  readonly writers: Set<WriteLoop> = new Set();
  readonly prober: Prober;
  /** Whether it is for replies to forwarded messages, which must not wait behind requests. */
  readonly forReplies: boolean;
  /** While `flushing` it takes no new messages. From `settling` on it has no queues. */
  state: "open" | "flushing" | "settling" | "left" | "closed" = "open";
  /** Who answered on its latest link, and where. */
  process: Pick<Answer, "address" | "hello"> | undefined = undefined;
  /** On a node with many addresses, the one that it claims, once that is settled. */
  alias: Endpoint | undefined;
  /** The address, if any, that this node gave at the first dial. Replies follow it, so it stays. */
  claim: { readonly address: Endpoint | undefined } | undefined = undefined;
  /** The session that has taken its queues. */
  next: Session | undefined = undefined;
  readonly #parts: Parts;
  readonly #canceller: Canceller;
  readonly #inFlight: InFlight;
  readonly #lifetime = new AbortController();
  /** Keeps its replies off the links of other sessions with its process. The next one takes it over. */
  #number: number;
  #misses = 0;
  /** When the first of a run of dials was broken off. Any sign of life from its process ends the run. */
  #brokenOffSince: number | undefined;
  /** When the last bytes arrived on the links that have closed. */
  #closedHeardAt = -Infinity;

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
  }

  get queues(): SendQueue[] {
    return this.connections.flatMap(({ queue }) => queue ?? []);
  }

  get links(): Link[] {
    return Array.from(this.writers, ({ link }) => link);
  }

  /** Whether no message or cancel is queued or being written. */
  get idle(): boolean {
    return this.#canceller.idle && this.queues.every(({ size }) => size === 0);
  }

  /** Whether replies are due that need a duplex link, of one type or of any. */
  awaits(type?: ConnectionType): boolean {
    return this.#inFlight.awaits(type);
  }

  /** Whether a dial has reached its process. */
  is({ hello }: Answer): boolean {
    return this.process === undefined || this.process.hello?.incarnation === hello?.incarnation;
  }

  /** Dials its process. It goes by the peer's name only while it has messages, and no link or an overdue one. */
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

  /** Dials, and finds out whether its process is still there. If only another is, the queues move on. */
  async search(type: ConnectionType, side: boolean, signal: AbortSignal): Promise<Search> {
    const { peer } = this;
    const answers: Answer[] = [];
    const result: Omit<Search, "process"> = await this
      .dial(type, side, signal, (answer) => answers.push(answer))
      .then(
        (dialled) => ({ dialled }),
        (cause) => ({ error: isError(cause) ? cause : new Error(messageOf(cause)) }),
      );
    // The peer's other sessions may be with a process that was at the same address.
    for (const other of peer.sessions) {
      if (other === this || other.#whyGone(answers) === undefined) continue;
      other.#check(answers).then(() => peer.redial.run());
    }
    if (result.dialled && this.is(result.dialled)) return { ...result, process: "reached" };
    const alive = !signal.aborted && await this.#check(answers);
    // With no link that takes messages, a process that answers a dial serves them better.
    if (alive && (!result.dialled || this.connections.some(({ own }) => own))) {
      return { ...result, process: "alive" };
    }
    if (result.dialled && !signal.aborted) this.handOver();
    return { ...result, process: "silent" };
  }

  /** Opens a link outside the three connections, which no event or metric shows. It `tries` again if another process answers. */
  async openSide(type: ConnectionType, tries: number = 1): Promise<WriteLoop> {
    const dialled = await this.dial(type, true);
    if (this.state !== "closed" && this.is(dialled)) return this.#open(dialled);
    dialled.socket.close();
    if (tries > 1) return this.openSide(type, tries - 1);
    throw new Error("another process has answered");
  }

  /** Gives a connection the link that a dial has made to its process. */
  adopt(connection: OutboundConnection, dialled: Dialled): void {
    const { address, hello, from } = dialled;
    const writer = this.#open(dialled);
    this.process = { address, hello };
    this.claim ??= { address: from };
    this.#misses = 0;
    this.#brokenOffSince = undefined;
    if (connection.queue !== undefined) this.peer.addresses.onOpen(dialled);
    if (hello === undefined) this.prober.watch(writer);
    if (hello?.leaving) this.#onGoodbye();
    connection.use(writer);
    // The peer sends no reply on a link until it has been used.
    if (!writer.busy || this.awaits(connection.type)) writer.link.beat();
  }

  /** Lets a connection that cannot have a link of its own share another's. The urgent one is the last choice. */
  share(connection: OutboundConnection): void {
    const others = [SMALL, LARGE, URGENT].map((type) => this.connections[type - 1].own);
    const writer = others.find((writer) => writer?.link.state === "open");
    if (connection.writer === undefined && writer !== undefined) connection.use(writer);
  }

  /**
   * Ends a connection's link, which has been silent for up to `silentMs` though its process answers.
   * If the path works again, TCP retransmits within as long again. A link that brings nothing by
   * then is closed, so that the requests that were lost with it fail before their deadlines.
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

  /** Passes its queues to a new session, unless it has none left. */
  handOver(): void {
    const { queues, state, peer } = this;
    if (queues.length === 0) return;
    this.next = new Session(peer, queues, this.forReplies, this.alias);
    this.next.state = state;
    this.next.#number = this.#number;
    peer.sessions = [...peer.sessions, this.next];
    this.#settle();
  }

  /** Drops what is queued, and cuts the links that are in the middle of a message. */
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

  /** Ends its links in order. Its queues must have gone. It leaves its peer when the last link has closed. */
  close(): void {
    this.state = "closed";
    this.#lifetime.abort(new Error("the session has ended"));
    for (const connection of this.connections) {
      connection.endDial();
      connection.use(undefined);
    }
    for (const link of this.links) link.end();
    if (this.writers.size === 0) this.peer.sessions = this.peer.sessions.filter((s) => s !== this);
  }

  /** When its process was last heard, on any link. */
  get #heardAt(): number {
    return Math.max(this.#closedHeardAt, ...this.links.map(({ heardAt }) => heardAt));
  }

  /** Why a dial's answers suggest that its process is gone, if they do. */
  #whyGone(answers: readonly Answer[]): string | undefined {
    const { address, hello } = this.process ?? {};
    if (!hello || answers.some((answer) => !answer.failure && this.is(answer))) return undefined;
    const there = answers.find((answer) => answer.address === address);
    if (there?.failure) return there.failure === "refused" ? REFUSED : BROKEN_OFF;
    const moved = this.#inFlight.cut &&
      answers.some(({ failure, resolved }) => !failure && !resolved.includes(address!));
    return there || moved ? RESTARTED : undefined;
  }

  /**
   * Resolves to whether its process answers on a link, after a dial that did not reach it. If it is
   * silent and the dial suggests that it is gone, its requests fail and its links end. Behind a load
   * balancer any dial may reach another process, so there that takes several.
   */
  async #check(answers: readonly Answer[]): Promise<boolean> {
    const { reachability, peers, clock } = this.#parts;
    const { address } = this.peer;
    const why = this.#whyGone(answers);
    const anotherAtItsAddress = why === RESTARTED &&
      answers.some((answer) => answer.address === this.process!.address);
    const alive = await anyAnswers(this.links);
    const now = clock.now();
    const since = this.#brokenOffSince ?? now;
    const unbroken = this.#heardAt <= since;
    this.#brokenOffSince = why !== BROKEN_OFF || alive ? undefined : unbroken ? since : now;
    if (alive && anotherAtItsAddress) reachability.onSeveral(address);
    if (alive) return true;
    if (now - (this.#brokenOffSince ?? -Infinity) < BROKEN_OFF_MS) return false;
    const balanced = anotherAtItsAddress && peers.get(address)?.incarnation === SEVERAL;
    if (why === undefined || balanced && ++this.#misses < MAX_MISSES) return false;
    this.#inFlight.fail(why);
    this.handOver();
    for (const connection of this.connections) connection.retire();
    return false;
  }

  /** Lets the queues go, and closes once no reply is due. After a goodbye it is the peer that hangs up. */
  #settle(): void {
    const { timers, local } = this.#parts;
    this.state = "settling";
    for (const connection of this.connections) {
      connection.queue?.drainTo(undefined);
      connection.queue = undefined;
      connection.wanted = false;
    }
    const look = (): void => {
      if (this.state === "closed" || local.phase === "closed") return;
      const busy = this.awaits() || !this.#canceller.idle;
      if (busy || this.state === "left" && this.writers.size > 0) timers.after(SETTLE_MS, look);
      else this.close();
    };
    timers.after(SETTLE_MS, look);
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
      // If the connection has a link, the peer doubts it, and a beat puts it to the test.
      connection.own?.link.beat();
      redial.want(connection);
    }
    if (message.kind !== ControlKind.GOODBYE || this.state === "left" || this.forReplies) return;
    const current = this.queues.length > 0;
    addresses.shun(address);
    this.#onGoodbye();
    if (current) redial.onGoodbye(resolved.length === 1);
  }

  /** Messages now wait for the peer's next process. One that is leaving may still await replies. */
  #onGoodbye(): void {
    if (this.forReplies || this.state === "closed") return;
    this.handOver();
    this.state = "left";
  }

  #onChange(writer: WriteLoop): void {
    const { link } = writer;
    const { redial } = this.peer;
    if (link.closed) {
      this.#closedHeardAt = Math.max(this.#closedHeardAt, link.heardAt);
      this.writers.delete(writer);
    }
    for (const connection of this.connections) {
      if (connection.writer !== writer) continue;
      if (!link.ended) connection.follow();
      else {
        connection.use(undefined);
        redial.onLinkLost(connection, link);
      }
    }
    // A link to a host that has rebooted looks open until something is written to it.
    if (link.closed && link.error) this.links.forEach((other) => other.beat());
    if (this.state === "closed" && this.writers.size === 0) this.close();
    else if (this.state === "left" && this.writers.size === 0) redial.restart();
    else if (link.ended || link.state === "overdue") redial.run();
  }
}
