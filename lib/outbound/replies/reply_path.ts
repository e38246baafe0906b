import {
  CONNECTION_TYPES,
  ConnectionType,
  LARGE_MESSAGE_THRESHOLD,
} from "../../base/connection_type.ts";
import { type Endpoint, isClient } from "../../base/endpoint.ts";
import { RequestFailureReason } from "../../base/errors.ts";
import type { PermitLimiter } from "../../base/permits.ts";
import { dial } from "../../connect/dial.ts";
import type { Link } from "../../connect/link.ts";
import type { ReturnAddress } from "../../message/message.ts";
import type { PeerPart } from "../../node/peers.ts";
import type { Socket } from "../../transport/transport.ts";
import { NoticeKind } from "../../wire/notice.ts";
import { SendQueue } from "../writing/send_queue.ts";
import { PeerBudget } from "../budgets.ts";
import { backoffMs, type LineParts, openLine, type ReadReplies, sideQueue } from "../lines.ts";
import type { OutboundMessage } from "../outbound_message.ts";
import type { BorrowedPayload } from "../payload.ts";
import { WriteLoop } from "../writing/write_loop.ts";

/** How long a reply waits for its caller to open a connection, before the caller is dialled back. */
const CALLER_FIRST_MS = 200;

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
  readonly #parts: LineParts;
  readonly #caller: ReturnAddress;
  readonly #read: ReadReplies;
  readonly #onEmpty: () => void;
  readonly #usable = new WeakSet<WriteLoop>();
  readonly #lifetime = new AbortController();
  /** The address of this node that the caller knows it by, if it has many. */
  #alias: Endpoint | undefined;
  #waiting = false;

  /** `onEmpty` is called when it has neither a reply nor a connection. */
  constructor(
    parts: LineParts,
    caller: ReturnAddress,
    account: PeerBudget,
    read: ReadReplies,
    onEmpty: () => void,
  ) {
    this.queues = account.budgets.map((budget) => new SendQueue(parts, budget));
    this.#parts = parts;
    this.#caller = caller;
    this.#read = read;
    this.#onEmpty = onEmpty;
  }

  /** Takes a connection from the caller. */
  attach(link: Link): void {
    const { side } = link.handshake;
    // The caller is checking on its other connections, so those that work in its direction say so.
    for (const { link } of side ? this.writers : []) {
      if (link.held || link.heartbeat!.unanswered) link.beat();
    }
    const writer = new WriteLoop(
      this.#parts,
      link,
      side ? sideQueue(this.#parts) : this.queues[link.type - 1],
    );
    link.observe({
      onNotice: ({ kind }) => {
        if (kind !== NoticeKind.END) return;
        writer.retire();
        this.#elect(link.type);
        this.#wait();
      },
    });
    this.#add(writer);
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
    const starved = queue.drain === undefined;
    // While a long reply is being written, nothing could ask for the connection that a small one needs.
    if (message.size > LONG_REPLY_BYTES && !this.#isOpen(SMALL) && !this.#isOpen(URGENT)) {
      this.#ask(SMALL);
    }
    const added = queue.add(message, payload, now);
    if (!starved) return added;
    this.#alias = message.route.alias;
    if (queue.size === 1) this.#ask(type);
    this.#wait();
    return added;
  }

  /** Drops what is queued. A link that is in the middle of a reply is cut, and the others end in order. */
  close(detail: string): void {
    this.#lifetime.abort(new Error(detail));
    for (const writer of this.writers) {
      if (writer.inMessage) writer.link.close();
      else writer.retire();
    }
    this.#discard(detail);
  }

  #isOpen(type: ConnectionType): boolean {
    return this.queues[type - 1].drain !== undefined;
  }

  #add(writer: WriteLoop): void {
    const { link } = writer;
    const use = (): void => {
      this.#usable.add(writer);
      this.#elect(link.type);
    };
    this.writers.add(writer);
    if (link.dialled) use();
    // A caller may give a dial up after its hello, and replies written to it would be lost.
    else if (!link.handshake.side) link.observe({ onFirstRead: use });
    link.observe({
      onClose: () => {
        this.writers.delete(writer);
        this.#elect(link.type);
        this.#wait();
      },
    });
    if (this.#parts.local.stopping) link.sayGoodbye();
    for (const type of this.#starved()) this.#ask(type);
  }

  /** Gives the replies of a type to the newest connection that can take them. */
  #elect(type: ConnectionType): void {
    const writers = [...this.writers].filter((writer) =>
      writer.link.type === type && this.#usable.has(writer) && !writer.retired
    );
    for (const writer of writers) writer.take(writer === writers.at(-1) ? "all" : "none");
  }

  #starved(): ConnectionType[] {
    return CONNECTION_TYPES.filter((type) => !this.#isOpen(type) && this.queues[type - 1].next());
  }

  #ask(type: ConnectionType): void {
    for (const { link } of this.writers) if (!link.dialled) link.say(NoticeKind.OPEN, type);
  }

  /** Runs for as long as a reply has no socket, or one that was dialled back is open. */
  async #wait(): Promise<void> {
    const { timers, clock, settings, local } = this.#parts;
    const { signal } = this.#lifetime;
    const dialledBack = (): WriteLoop[] =>
      [...this.writers].filter(({ link, retired }) => link.dialled && !retired);
    if (this.#waiting) return;
    this.#waiting = true;
    let reachedAt = clock.now();
    for (let failures = 0; !signal.aborted && this.#starved().length + dialledBack().length > 0;) {
      await timers.sleep(Math.max(CALLER_FIRST_MS, failures && backoffMs(settings, failures)));
      for (const writer of dialledBack()) {
        if (this.queues[writer.link.type - 1].size === 0 || !this.#isDrain(writer)) {
          writer.retire();
        }
      }
      const starved = signal.aborted ? [] : this.#starved();
      for (const type of starved) this.#ask(type);
      const reached = await Promise.all(starved.map((type) => this.#dialBack(type)));
      if (reached.every(Boolean)) [failures, reachedAt] = [0, clock.now()];
      else if (
        local.stopping && this.writers.size === 0 ||
        clock.now() - reachedAt > settings.timeouts.transferMs
      ) {
        this.#discard("the caller could not be reached");
      } else failures++;
    }
    this.#waiting = false;
    if (this.writers.size > 0) return;
    for (const queue of this.queues) queue.close();
    this.#onEmpty();
  }

  #isDrain(writer: WriteLoop): boolean {
    return this.queues[writer.link.type - 1].drain === writer;
  }

  async #dialBack(type: ConnectionType): Promise<boolean> {
    const { local } = this.#parts;
    const { peer, incarnation } = this.#caller;
    const { signal } = this.#lifetime;
    if (isClient(peer)) return false;
    const queue = this.queues[type - 1];
    const claim = (socket: Socket): Endpoint | undefined =>
      this.#alias ?? local.aliasOn(socket) ?? local.address;
    queue.budget.connectionAttempts++;
    const dialled = await dial(this.#parts, { peer, purpose: type, claim }, signal).catch(() =>
      undefined
    );
    if (dialled?.hello?.incarnation !== incarnation || signal.aborted || this.#isOpen(type)) {
      dialled?.socket.close();
      return this.#isOpen(type);
    }
    queue.budget.successfulConnectionAttempts++;
    this.#add(openLine(this.#parts, this.#read, dialled, queue));
    return true;
  }

  #discard(detail: string): void {
    for (const queue of this.queues) {
      queue.discard({ reason: RequestFailureReason.CLOSED, detail });
    }
  }
}

/** All that a node keeps in order to answer one peer on that peer's own connections. */
export class ReplyPeer extends PeerBudget implements PeerPart {
  readonly paths: Map<string, ReplyPath> = new Map();
  readonly #parts: LineParts;
  readonly #read: ReadReplies;

  constructor(parts: LineParts, address: Endpoint, limiter: PermitLimiter, read: ReadReplies) {
    super(address, limiter, parts.clock.now());
    this.#parts = parts;
    this.#read = read;
  }

  /** Replies to a caller that has no connection make way for other peers. */
  get idle(): boolean {
    return [...this.paths.values()].every(({ writers }) => writers.size === 0);
  }

  onFreed(): void {
    for (const path of this.paths.values()) path.close("the caller has gone");
  }

  pathTo(caller: ReturnAddress): ReplyPath {
    return this.paths.get(caller.key) ?? this.#addPath(caller);
  }

  #addPath(caller: ReturnAddress): ReplyPath {
    const path = new ReplyPath(this.#parts, caller, this, this.#read, () => {
      if (this.paths.get(caller.key) === path) this.paths.delete(caller.key);
    });
    this.paths.set(caller.key, path);
    return path;
  }
}
