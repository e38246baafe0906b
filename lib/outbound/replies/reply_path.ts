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

/** How long a reply waits for its caller to open a connection, before the caller is dialled back. */
const CALLER_FIRST_MS = 200;

/** A caller beats every second on a link where it awaits replies. On a quieter link it is not watching. */
const DOUBTED_AFTER_MS = 2000;

/** A larger reply takes long enough to write that a small one must not wait behind it. */
const LONG_REPLY_BYTES = 2 << 20;

const { URGENT, SMALL, LARGE } = ConnectionType;

/**
 * The replies that are owed to one incarnation of a caller. They take the connections that it has
 * dialled. If the one that they need is missing it is asked for, and failing that it is dialled.
 */
export class ReplyPath {
  /** In the order of the connection types. */
  readonly queues: readonly SendQueue[];
  readonly writers: Set<WriteLoop> = new Set();
  readonly #peer: ReplyPeer;
  readonly #caller: ReturnAddress;
  /** The links that the caller has named for the connections that it cannot open. */
  readonly #shared = new Map<ConnectionType, WriteLoop>();
  readonly #lifetime = new AbortController();
  /** The address of this node that the caller knows it by, if it has many. */
  #alias: Endpoint | undefined;
  #waiting = false;

  constructor(peer: ReplyPeer, caller: ReturnAddress) {
    this.queues = peer.budgets.map((budget) => new SendQueue(peer.parts, budget));
    this.#peer = peer;
    this.#caller = caller;
  }

  /** Takes a link from the caller. */
  attach(writer: WriteLoop): void {
    // With a side link the caller is checking on its others, so those that work in its direction say so.
    for (const { link } of writer.link.handshake.side ? this.writers : []) {
      if (link.readPaused || link.heartbeat!.unanswered) link.beat();
    }
    this.#add(writer);
    if (this.#peer.parts.local.stopping) writer.link.sayGoodbye();
  }

  /** The connection for a reply to a request that came on `asked`. A small one never waits behind a large one. */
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

  /** Returns false if there are no permits for the reply. */
  enqueue(
    message: OutboundMessage,
    type: ConnectionType,
    payload: BorrowedPayload,
    now: number,
  ): boolean {
    const queue = this.queues[type - 1];
    // While a long reply is being written, nothing could ask for the connection that a small one needs.
    if (message.size > LONG_REPLY_BYTES && !this.#isOpen(SMALL) && !this.#isOpen(URGENT)) {
      this.#ask(SMALL);
    }
    const added = queue.add(message, payload, now);
    const link = queue.writer?.link;
    if (link !== undefined && (type !== LARGE || link.type === LARGE)) {
      // Only the caller can find out that the link has been cut, and it tests the link when asked.
      if (link.quietMs(now) > DOUBTED_AFTER_MS && queue.size === 1) this.#ask(link.type);
      return added;
    }
    this.#alias = message.route.alias;
    if (queue.size === 1) this.#ask(type);
    this.#wait();
    return added;
  }

  /** Drops what is queued. A link that is in the middle of a reply is cut, and the others end in order. */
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
        if (writer.link.ended) this.#wait();
      },
    });
    this.#assign();
    for (const type of this.#starved()) this.#ask(type);
  }

  /** Gives each queue to the newest open link of its type, or else to the one that it may share. */
  #assign(): void {
    const open = [...this.writers].filter(({ link }) =>
      link.state === "open" && !link.handshake.side
    );
    for (const type of CONNECTION_TYPES) {
      const own = open.findLast(({ link }) => link.type === type);
      this.queues[type - 1].drainTo(own ?? open.find((each) => each === this.#shared.get(type)));
    }
  }

  #starved(): ConnectionType[] {
    return CONNECTION_TYPES.filter((type) => !this.#isOpen(type) && this.queues[type - 1].next());
  }

  #dialledBack(): WriteLoop[] {
    return [...this.writers].filter(({ link }) => link.dialled && !link.ended);
  }

  #ask(type: ConnectionType): void {
    for (const { link } of this.writers) {
      if (!link.dialled) link.sendControl({ kind: ControlKind.OPEN, connection: type });
    }
  }

  /** Runs for as long as a reply has no link, or one that was dialled back is open. */
  async #wait(): Promise<void> {
    const { timers, clock, settings, local } = this.#peer.parts;
    const { signal } = this.#lifetime;
    if (this.#waiting) return;
    this.#waiting = true;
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
    this.#waiting = false;
    if (this.writers.size === 0) this.#remove();
  }

  /** Ends the links that were dialled back, and have nothing to write. */
  #retireDialBacks(): void {
    for (const writer of this.#dialledBack()) {
      const queue = this.queues[writer.link.type - 1];
      if (queue.size === 0 || queue.writer !== writer) writer.link.end();
    }
  }

  /** Asks again for the connections that replies wait for, and dials them. Resolves to whether all are open. */
  async #reachCaller(): Promise<boolean> {
    const starved = this.#starved();
    for (const type of starved) this.#ask(type);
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
