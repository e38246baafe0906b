// This folder sends replies to duplex callers, which read replies on the links that they have
// dialled. Start with `ReplyPath`, which chooses the link for each reply. A `ReplyPeer` holds the
// paths and budgets for one peer. `LinkReports` and `WrittenReplies` tell a caller that has lost a
// link which requests and replies were lost with it.

import {
  CONNECTION_TYPES,
  ConnectionType,
  LARGE_MESSAGE_THRESHOLD,
} from "../../base/connection_type.ts";
import { type Endpoint, isClient } from "../../base/endpoint.ts";
import { RequestFailureReason } from "../../base/errors.ts";
import { dial } from "../../connect/dial.ts";
import type { ReturnAddress } from "../../message/message.ts";
import type { Socket } from "../../transport/transport.ts";
import { ControlKind } from "../../wire/control_message.ts";
import { backoffMs, openDialled } from "../dialled_link.ts";
import type { OutboundMessage } from "../outbound_message.ts";
import type { BorrowedPayload } from "../payload.ts";
import { SendQueue } from "../writing/send_queue.ts";
import type { WriteLoop } from "../writing/write_loop.ts";
import type { ReplyPeer } from "./reply_peer.ts";

/**
 * How long a reply without a link waits for the caller to dial, before this node dials the caller.
 */
const CALLER_FIRST_MS = 200;

/**
 * A caller sends a heartbeat every second on a link where it awaits replies. If a link has received
 * nothing for longer than this, the caller is not monitoring it, and it may have died unnoticed.
 */
const SUSPECT_AFTER_MS = 2000;

/**
 * A reply of more bytes than this takes so long to write that small replies must not wait for it.
 */
const LONG_REPLY_BYTES = 2 << 20;

const { URGENT, SMALL, LARGE } = ConnectionType;

/**
 * Queues the replies to one session of a calling process, and sends them on the links that the
 * caller has dialled. If the connection (urgent, small or large) that a reply needs has no link,
 * this node asks the caller to dial one. If the caller does not, this node dials the caller back.
 */
export class ReplyPath {
  /** Indexed by `ConnectionType` minus 1. */
  readonly queues: readonly SendQueue[];
  readonly writers: Set<WriteLoop> = new Set();
  readonly #peer: ReplyPeer;
  readonly #caller: ReturnAddress;
  /**
   * For each connection that the caller cannot open, the link of another connection that the caller
   * has said to use instead, in a SHARE control message.
   */
  readonly #shared = new Map<ConnectionType, WriteLoop>();
  readonly #lifetime = new AbortController();
  /** If this node has several addresses, the one that the caller knows it by. */
  #alias: Endpoint | undefined;
  #maintaining = false;

  constructor(peer: ReplyPeer, caller: ReturnAddress) {
    this.queues = peer.budgets.map((budget) => new SendQueue(peer.parts, budget));
    this.#peer = peer;
    this.#caller = caller;
  }

  /** Adds a link that the caller has dialled. */
  attach(writer: WriteLoop): void {
    // A caller opens a side link (an extra socket for control messages) when it suspects its other
    // links. Send a heartbeat on each link whose reading is paused, or on which this node has read
    // something and written nothing since. The caller then sees that those links work, and keeps
    // them.
    for (const { link } of writer.link.handshake.isSideLink ? this.writers : []) {
      if (link.readPaused || link.heartbeat!.unanswered) link.sendHeartbeat();
    }
    this.#add(writer);
    if (this.#peer.parts.local.stopping) writer.link.sendGoodbye();
  }

  /**
   * Chooses the connection for a reply whose request arrived on the connection `asked`. A reply
   * over about 64 KiB takes the large connection. A smaller reply prefers a connection that is
   * already open, and takes the large connection only if no reply is queued there.
   */
  typeFor(message: OutboundMessage, asked: ConnectionType): ConnectionType {
    if (message.route.connection !== undefined) return message.route.connection;
    if (message.size > LARGE_MESSAGE_THRESHOLD) return LARGE;
    if (asked !== LARGE && this.#isOpen(asked)) return asked;
    const usual = message.verb.priority === "urgent" ? URGENT : SMALL;
    if (this.#isOpen(usual)) return usual;
    if (this.#isOpen(LARGE) && this.queues[LARGE - 1].size === 0) return LARGE;
    const other = usual === URGENT ? SMALL : URGENT;
    return this.#isOpen(other) ? other : asked === LARGE ? usual : asked;
  }

  /** Queues a reply, and asks for a link if it needs one. Returns false if there are no permits. */
  enqueue(
    message: OutboundMessage,
    type: ConnectionType,
    payload: BorrowedPayload,
    now: number,
  ): boolean {
    const queue = this.queues[type - 1];
    // Ask for the small connection now. Once the long reply is being written, it blocks the only
    // link on which this node could ask.
    if (message.size > LONG_REPLY_BYTES && !this.#isOpen(SMALL) && !this.#isOpen(URGENT)) {
      this.#requestLink(SMALL);
    }
    const added = queue.add(message, payload, now);
    const link = queue.writer?.link;
    if (link !== undefined && (type !== LARGE || link.type === LARGE)) {
      // Only the dialler's heartbeat can detect a dead link. Asking for a connection that the
      // caller already has makes the caller test its link.
      if (link.quietMs(now) > SUSPECT_AFTER_MS && queue.size === 1) this.#requestLink(link.type);
      return added;
    }
    this.#alias = message.route.alias;
    if (queue.size === 1) this.#requestLink(type);
    this.#maintainLinks();
    return added;
  }

  /**
   * Drops the queued replies and closes the links. A link that is in the middle of a reply is
   * closed at once, and the others gracefully.
   */
  close(detail: string): void {
    this.#lifetime.abort(new Error(detail));
    for (const { link, inMessage } of this.writers) link.on(inMessage ? "close" : "end");
    this.#discard(detail);
  }

  #isOpen(type: ConnectionType): boolean {
    return this.queues[type - 1].writer !== undefined;
  }

  #add(writer: WriteLoop): void {
    this.writers.add(writer);
    writer.link.observe({
      onControl: (message) => {
        if (message.kind !== ControlKind.SHARE) return;
        this.#shared.set(message.connection, writer);
        this.#assign();
      },
      onChange: () => {
        if (writer.link.closed) this.writers.delete(writer);
        this.#assign();
        if (writer.link.ended) this.#maintainLinks();
      },
    });
    this.#assign();
    for (const type of this.#starved()) this.#requestLink(type);
  }

  /**
   * Attaches each queue to the newest open link of its type, or else to the link that it may share.
   */
  #assign(): void {
    const open = [...this.writers].filter(({ link }) =>
      link.state === "open" && !link.handshake.isSideLink
    );
    for (const type of CONNECTION_TYPES) {
      const own = open.findLast(({ link }) => link.type === type);
      this.queues[type - 1].drainTo(own ?? open.find((each) => each === this.#shared.get(type)));
    }
  }

  /** The connections that have queued replies but no link. */
  #starved(): ConnectionType[] {
    return CONNECTION_TYPES.filter((type) => !this.#isOpen(type) && this.queues[type - 1].next());
  }

  #dialledBack(): WriteLoop[] {
    return [...this.writers].filter(({ link }) => link.dialled && !link.ended);
  }

  /** Asks the caller, on every link that it has dialled, to open a connection. */
  #requestLink(type: ConnectionType): void {
    for (const { link } of this.writers) {
      if (!link.dialled) link.sendControl({ kind: ControlKind.OPEN, connection: type });
    }
  }

  /**
   * Keeps trying to get links, with backoff, while any reply has none. It also keeps running while
   * a link that this node has dialled back to the caller is open, in order to end that link once it
   * has no reply left to write. If no link is left at the end, the path is removed.
   */
  async #maintainLinks(): Promise<void> {
    const { timers, clock, settings, local } = this.#peer.parts;
    const { signal } = this.#lifetime;
    if (this.#maintaining) return;
    this.#maintaining = true;
    let [failures, reachedAt] = [0, clock.now()];
    while (!signal.aborted && this.#starved().length + this.#dialledBack().length > 0) {
      await timers.sleep(Math.max(CALLER_FIRST_MS, failures && backoffMs(settings, failures)));
      this.#retireDialBacks();
      if (signal.aborted || await this.#reachCaller()) [failures, reachedAt] = [0, clock.now()];
      else if (
        local.stopping && this.writers.size === 0 ||
        clock.now() - reachedAt > settings.timeouts.transferMs
      ) {
        this.#discard("the caller could not be reached");
      } else failures++;
    }
    this.#maintaining = false;
    if (this.writers.size === 0) this.#remove();
  }

  /** Ends each dialled-back link that has nothing left to write. */
  #retireDialBacks(): void {
    for (const writer of this.#dialledBack()) {
      const queue = this.queues[writer.link.type - 1];
      if (queue.size === 0 || queue.writer !== writer) writer.link.end();
    }
  }

  /**
   * Asks the caller again for each missing connection, and also dials it. Resolves to whether all
   * of those connections now have a link.
   */
  async #reachCaller(): Promise<boolean> {
    const starved = this.#starved();
    for (const type of starved) this.#requestLink(type);
    return (await Promise.all(starved.map((type) => this.#dialBack(type)))).every(Boolean);
  }

  async #dialBack(type: ConnectionType): Promise<boolean> {
    const { parts, budgets } = this.#peer;
    const { peer, incarnation } = this.#caller;
    const { signal } = this.#lifetime;
    if (isClient(peer)) return false;
    const claim = (socket: Socket): Endpoint | undefined =>
      this.#alias ?? parts.local.aliasOn(socket) ?? parts.local.address;
    budgets[type - 1].connectionAttempts++;
    const dialled = await dial(parts, { peer, purpose: type, claim }, signal).catch(() =>
      undefined
    );
    if (dialled?.hello?.incarnation !== incarnation || signal.aborted || this.#isOpen(type)) {
      dialled?.socket.close();
      return this.#isOpen(type);
    }
    budgets[type - 1].successfulConnectionAttempts++;
    this.#add(openDialled(parts, dialled));
    return true;
  }

  #remove(): void {
    const { paths } = this.#peer;
    for (const queue of this.queues) queue.close();
    if (paths.get(this.#caller.key) === this) paths.delete(this.#caller.key);
  }

  #discard(detail: string): void {
    for (const queue of this.queues) {
      queue.discard({ reason: RequestFailureReason.CLOSED, detail });
    }
  }
}
