import { CONNECTION_TYPES, ConnectionType } from "../../base/connection_type.ts";
import { type Endpoint, isIp, splitEndpoint } from "../../base/endpoint.ts";
import type { Timer } from "../../base/timers.ts";
import { dial, type Dialled, type DialTarget, resolvePeer } from "../../connect/dial.ts";
import type { Link } from "../../connect/link.ts";
import type { Socket } from "../../transport/transport.ts";
import { NoticeKind } from "../../wire/notice.ts";
import type { SendQueue } from "../writing/send_queue.ts";
import { Canceller } from "./canceller.ts";
import { type ConnectionOwner, OutboundConnection } from "./outbound_connection.ts";
import { InFlight } from "./in_flight.ts";
import type { ConnectionBudget } from "../budgets.ts";
import { type Line, type LineParts, openLine, type ReadReplies, sideQueue } from "../lines.ts";
import { Prober } from "./prober.ts";

/** How often the name of a peer that is in use is looked up again. */
const NAME_CHECK_MS = 10_000;

/** What a set needs of its peer. */
export interface SetOwner {
  readonly address: Endpoint;
  readonly budgets: readonly ConnectionBudget[];
  readonly lastUsedAt: number;
  readonly read: ReadReplies;
  onDialled(error: Error | undefined): void;
}

/** The three connections to a peer, and what they share: who this node claims to be, and what is in flight. */
export class ConnectionSet implements ConnectionOwner {
  readonly address: Endpoint;
  /** In the order of the connection types. */
  readonly connections: readonly OutboundConnection[];
  /** Every open socket: those of the diallers, those that are ending, and side connections. */
  readonly lines: Set<Line> = new Set();
  readonly inFlight: InFlight;
  /** On a node with many addresses, the one that these connections claim, once that is settled. */
  alias: Endpoint | undefined;
  /** The address, if any, that this node had at the first dial. Replies follow it, so it stays. */
  claimed: { readonly address: Endpoint | undefined } | undefined;
  /** Whether the set takes no more messages. */
  closing = false;
  readonly #parts: LineParts;
  readonly #peer: SetOwner;
  readonly #prober: Prober;
  readonly #canceller: Canceller;
  readonly #lifetime = new AbortController();
  #nameCheck: Timer | undefined;
  /** Of a name's addresses: the one in use, so that all connections reach one node, and one that has let it down. */
  #preferred: Endpoint | undefined;
  #shunned: Endpoint | undefined;
  #leaving = false;

  constructor(parts: LineParts, peer: SetOwner, alias: Endpoint | undefined) {
    this.address = peer.address;
    this.alias = alias;
    this.#parts = parts;
    this.#peer = peer;
    this.connections = CONNECTION_TYPES.map((type) =>
      new OutboundConnection(parts, this, type, peer.budgets[type - 1])
    );
    this.#prober = new Prober(parts, this);
    this.#canceller = new Canceller(parts, this);
    this.inFlight = new InFlight(parts, this.#canceller.cancel);
  }

  /** Whether nothing is queued or being written. */
  get idle(): boolean {
    return !this.#leaving && this.#canceller.idle &&
      this.connections.every(({ queue }) => queue.size === 0);
  }

  get anonymous(): boolean {
    return this.claimed !== undefined && this.claimed.address === undefined;
  }

  links(): Link<Dialled>[] {
    return Array.from(this.lines, ({ link }) => link);
  }

  needs(type: ConnectionType): boolean {
    return this.inFlight.awaits(type);
  }

  onDialled(error: Error | undefined): void {
    this.#peer.onDialled(error);
  }

  dial(
    purpose: ConnectionType,
    signal: AbortSignal = this.#lifetime.signal,
    side?: boolean,
  ): Promise<Dialled> {
    const claim = (socket: Socket): Endpoint | undefined => {
      const { local } = this.#parts;
      const { address } = this.claimed ??= { address: local.address };
      return address && ((this.alias ??= local.aliasOn(socket)) ?? address);
    };
    const target: DialTarget = {
      peer: this.address,
      purpose,
      side,
      claim,
      rank: (address) => address === this.#shunned ? 1 : address === this.#preferred ? -1 : 0,
      onAnswer: (answer) => this.inFlight.onAnswer(answer),
      onRefused: (address) => this.inFlight.onRefused(address),
    };
    return dial(this.#parts, target, signal);
  }

  /** A connection outside the three, which no event or metric shows. */
  async openSide(type: ConnectionType, queue: SendQueue): Promise<Line> {
    const dialled = await this.dial(type, undefined, true);
    if (this.#lifetime.signal.aborted) {
      dialled.socket.close();
      throw new Error("the peer has been closed");
    }
    return this.open(dialled, queue);
  }

  async dialSide(): Promise<Link<Dialled>> {
    return (await this.openSide(ConnectionType.URGENT, sideQueue(this.#parts))).link;
  }

  open(dialled: Dialled, queue: SendQueue): Line {
    const line = openLine(this.#parts, this.#peer.read, dialled, queue, (link) => ({
      from: dialled.from,
      passage: this.inFlight.add(link),
      onWrite: dialled.hello || dialled.side ? undefined : this.#prober.watch(link),
    }));
    this.lines.add(line);
    if (!dialled.side) this.#preferred = dialled.address;
    if (!dialled.side && this.#shunned === dialled.address) this.#shunned = undefined;
    line.link.observe({
      onNotice: (notice) => {
        this.#canceller.onNotice(notice);
        if (notice.kind === NoticeKind.GOODBYE) this.#shunned = dialled.address;
        if (notice.kind === NoticeKind.OPEN) this.connections[notice.values[0] - 1].connect();
      },
      onClose: (error) => {
        this.lines.delete(line);
        if (error !== undefined && line.link.young) this.#shunned = dialled.address;
      },
    });
    if (this.#parts.local.stopping) line.link.sayGoodbye();
    this.#nameCheck ??= this.#checkNameLater();
    return line;
  }

  /** The peer has dialled this node: it is up, and if it restarted, the links to it are dead. */
  onPeerSeen(incarnation: string | undefined): void {
    for (const connection of this.connections) connection.onPeerSeen();
    for (const link of this.links()) if (link.incarnation !== incarnation) link.beat();
    this.#prober.schedule();
  }

  /** A peer that is pushing back has not read this node's goodbye, so a side connection's hello tells it. */
  repeatGoodbye(): void {
    if (!this.links().some((link) => link.peerHeld)) return;
    this.#leaving = true;
    this.dialSide().then((link) => link.end(), () => {}).finally(() => this.#leaving = false);
  }

  /** Drops what is queued. A link that is in the middle of a message is cut, and the others end in order. */
  close(detail: string): void {
    this.closing = true;
    this.#lifetime.abort(new Error(detail));
    this.#prober.stop();
    this.#parts.timers.cancel(this.#nameCheck);
    for (const connection of this.connections) connection.close(detail);
    for (const line of this.lines) {
      if (line.inMessage) line.link.close();
      else line.retire();
    }
    if (this.anonymous) this.inFlight.abandon(detail);
  }

  #checkNameLater(): Timer | undefined {
    const { timers, peers, clock } = this.#parts;
    if (isIp(splitEndpoint(peers.get(this.address)?.redirect ?? this.address).hostname)) {
      return undefined;
    }
    const since = clock.now();
    return timers.after(NAME_CHECK_MS, () => {
      if (this.closing) return;
      this.#nameCheck = this.lines.size > 0 ? this.#checkNameLater() : undefined;
      if (this.#peer.lastUsedAt >= since) this.#followName();
    });
  }

  async #followName(): Promise<void> {
    // A name that cannot be looked up has not moved.
    const found = await resolvePeer(this.#parts, this.address, this.#lifetime.signal).catch(() =>
      undefined
    );
    for (const connection of this.connections) {
      const address = connection.line?.link.handshake.address;
      if (address !== undefined && found?.includes(address) === false) connection.interrupt();
    }
  }
}
