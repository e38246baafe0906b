// This folder is the sending half of a service: it takes a message from a call to a frame on a
// socket. Start at `Outbound.send`, which encodes the message and puts it in the right queue.
//
// - `dialled/` sends on the links that this node dials, and keeps those links alive.
// - `replies/` sends replies on the links that callers have dialled.
// - `writing/` has the queue and the write loop, which `dialled/` and `replies/` both use.
//
// A link is a socket that has completed its handshake. Each peer has three connections (urgent,
// small and large), and a connection keeps its queue when its link is replaced. A queued message
// holds permits, which are bytes taken from a memory budget (`budgets.ts`).

import { type Endpoint, isClient } from "../base/endpoint.ts";
import { codecFailureReason, RequestFailureReason, TooLargeError } from "../base/errors.ts";
import { maxPermits, PermitLimiter } from "../base/permits.ts";
import { messageOf } from "../base/text.ts";
import type { Link } from "../connect/link.ts";
import { failureCode } from "../message/failure.ts";
import { createMessage, type ReturnAddress, toHeaders } from "../message/message.ts";
import { Verb } from "../message/verb_ids.ts";
import type { Parts } from "../node/parts.ts";
import type { PeerTable } from "../node/peers.ts";
import { OutboundPeer } from "./dialled/outbound_peer.ts";
import { reportDrop } from "./budgets.ts";
import type { OutboundParts } from "./dialled_link.ts";
import type { Drop, OutboundMessage } from "./outbound_message.ts";
import { type BorrowedPayload, PayloadEncoder } from "./payload.ts";
import { type ReadyOptions, ReadyQueue } from "./ready_queue.ts";
import { LinkReports } from "./replies/link_reports.ts";
import { ReplyPeer } from "./replies/reply_peer.ts";
import { WriteLoop } from "./writing/write_loop.ts";

const { CLOSED, NODE_DOWN, OVERLOADED, SERIALIZATION } = RequestFailureReason;
/** The reason given for every message that is dropped because the service has shut down. */
export const SHUT_DOWN: Drop = { reason: CLOSED, detail: "the service is shut down" };
const FILTERED: Drop = { reason: "FILTERED", detail: "" };
const NO_ROOM: Drop = {
  reason: OVERLOADED,
  detail: "the queue to the peer is full; await ready() first",
};
const PEER_DOWN: Drop = {
  reason: OVERLOADED,
  detail: "the peer is down, and its connection's budget is full",
};
const NOT_LISTENING: Drop = {
  reason: NODE_DOWN,
  detail: "the peer does not listen, so nothing but replies can be sent to it",
};
const TOO_MANY_PEERS: Drop = {
  reason: OVERLOADED,
  detail: "limits.maxPeers other peers are in use",
};

/** Sends a message: filters it, encodes it, picks a connection, takes permits and queues it. */
export class Outbound {
  /** The state for sending on links that this node dials, by peer. */
  readonly peers: PeerTable<OutboundPeer>;
  /** The state for replying on links that callers have dialled, by peer. */
  readonly replies: PeerTable<ReplyPeer>;
  readonly encoder: PayloadEncoder;
  readonly limiter: PermitLimiter;
  /** How many calls of `remove` are in progress. */
  closing = 0;
  readonly #parts: OutboundParts;
  /** Replies have budgets of their own, so that queued requests cannot crowd them out. */
  readonly #replyLimiter: PermitLimiter;
  readonly #reports: LinkReports;

  constructor(shared: Parts, read: OutboundParts["read"]) {
    const parts = this.#parts = { ...shared, read };
    const { peers, reachability, settings: { limits, versions } } = parts;
    this.encoder = new PayloadEncoder(versions, limits.maxMessageBytes);
    this.limiter = new PermitLimiter(limits.outbound);
    this.#replyLimiter = new PermitLimiter(limits.outbound);
    this.#reports = new LinkReports(parts);
    this.peers = peers.table("outbound", (peer) => new OutboundPeer(parts, peer, this.limiter));
    this.replies = peers.table("replies", (peer) => new ReplyPeer(parts, peer, this.#replyLimiter));
    reachability.onUp = (peer) => this.peers.get(peer)?.redial.onUp();
    reachability.onDialWanted = (address) => this.peers.obtain(address)?.seek();
  }

  /**
   * Queues a message. If that is not possible, counts the drop, fails the message's request and
   * returns the reason. A codec error is reported under `verbName`. For a reply, that is the name
   * of the request's verb.
   */
  send(
    message: OutboundMessage,
    value: unknown,
    now: number,
    verbName: string = message.verb.name,
  ): Drop | undefined {
    const { verb, to, route: { encoded, internal } } = message;
    if (
      this.#parts.hooks.outboundSink.size > 0 && !internal && !this.#allows(message, value, now)
    ) {
      return this.refuse(message, FILTERED);
    }
    let payload: BorrowedPayload | undefined;
    let refusal: Drop | undefined;
    try {
      payload = encoded ? this.encoder.borrow(encoded) : this.encoder.encode(verb.codec, value);
      this.#prepare(message, value, payload, now);
    } catch (error) {
      refusal = this.encodingRefusal(error, to, verbName);
    }
    refusal ??= this.#enqueue(message, payload!, now);
    if (payload !== undefined) this.encoder.recycle(payload);
    if (refusal !== undefined) return this.refuse(message, refusal);
    message.trim();
  }

  /**
   * Converts an error from encoding into a reason for a drop, and reports it if a codec has failed.
   */
  encodingRefusal(error: unknown, to: Endpoint, verb: string): Drop {
    const reason = codecFailureReason(error);
    if (reason === SERIALIZATION) this.#parts.events.report("codec", error, to, verb);
    return { reason, detail: messageOf(error), cause: error };
  }

  /** Counts a message that was dropped before it was queued, and fails its request. */
  refuse(message: OutboundMessage, refusal: Drop): Drop {
    const { to, connection, route: { returnAddress } } = message;
    const account = returnAddress || isClient(to) ? this.replies.get(to) : this.peers.obtain(to);
    reportDrop(this.#parts, account?.budgets[connection - 1], message, refusal);
    return refusal;
  }

  /**
   * Starts the write loop of a duplex link that a caller has dialled, so that replies can use it.
   */
  attach(link: Link, caller: ReturnAddress): void {
    const writer = new WriteLoop(this.#parts, link);
    this.#reports.watch(writer, `${caller.peer} ${caller.key}`);
    this.replies.obtainPastLimit(caller.peer).pathTo(caller).attach(writer);
  }

  /** Resolves when the peer's queues have room for a message. See `ReadyQueue`. */
  ready(to: Endpoint, options: ReadyOptions): Promise<void> {
    // A client (a node that does not listen), or a peer beyond `limits.maxPeers`, has no queue to
    // wait for. A send to it is refused however long the caller waits, so the call resolves at
    // once.
    const peer = isClient(to) ? undefined : this.peers.obtain(to);
    return (peer?.readyQueue ?? new ReadyQueue(this.#parts, to, [])).enter(options);
  }

  /**
   * Implements `closeOutbound`. Closes the connections and streams to a peer, after waiting up to
   * `flushMs` for them to finish. The state for sending to the peer, including its counters, is
   * then freed, unless a new message was sent to the peer meanwhile.
   */
  async remove(address: Endpoint, flushMs: number): Promise<void> {
    const { peers, clock, progress } = this.#parts;
    const deadline = clock.now() + flushMs;
    const peer = this.peers.get(address);
    const streams = peers.streams(address, "outbound");
    const detail = "closeOutbound was called";
    const ended = (): boolean => !streams.some((stream) => peers.get(address)?.streams.has(stream));
    this.closing++;
    const closing = peer?.close(flushMs, detail);
    if (flushMs > 0) await progress.until(ended, () => deadline);
    for (const stream of streams) stream.close(CLOSED, detail);
    await closing;
    this.closing--;
    if (!peer?.queues.length) peers.forget(address, "outbound");
  }

  /** Returns whether the application's outbound filters let the message be sent. */
  #allows(message: OutboundMessage, payload: unknown, now: number): boolean {
    const { verb, id, flags, deadline, to, route } = message;
    const { headers: given, ...params } = route.extras ?? {};
    const headers = given && toHeaders(given);
    const timeoutMs = deadline - now;
    const view = createMessage({ verb, id, flags, payload, params, headers, timeoutMs });
    return this.#parts.hooks.outboundSink.allows(view, to, this.#parts.events);
  }

  /**
   * Fills in the message's encoded envelope parameters (such as headers) and its size, and throws
   * if the message is too large.
   */
  #prepare(message: OutboundMessage, value: unknown, payload: BorrowedPayload, now: number): void {
    const { extras } = message.route;
    const { settings: { limits: { maxMessageBytes } }, local: { rules } } = this.#parts;
    if (extras !== undefined) {
      const shared = message.request !== undefined;
      message.params = this.encoder.params(extras, message.id, rules, shared);
    }
    if (message.verb.id === Verb.FAILURE_RSP) {
      message.failureCode = failureCode(value as RequestFailureReason);
    }
    message.measure(payload, now);
    if (message.size > maxMessageBytes) {
      throw new TooLargeError(
        `it takes ${message.size} bytes, and limits.maxMessageBytes is ${maxMessageBytes}`,
      );
    }
    if (message.variants !== undefined && message.charge > maxPermits(this.limiter.limits)) {
      throw new TooLargeError(
        "its encodings for all accepted versions do not fit limits.outbound together",
      );
    }
  }

  #enqueue(message: OutboundMessage, payload: BorrowedPayload, now: number): Drop | undefined {
    const refusal = this.#tryEnqueue(message, payload, now);
    if (refusal !== NO_ROOM && refusal !== PEER_DOWN) return refusal;
    // Drop expired messages now and try again. If the application sends in a loop without yielding,
    // the expiry timer never gets to run.
    this.#parts.expiries.runDue(now);
    if (
      refusal === NO_ROOM &&
      this.limiter.usingReserveBytes + message.charge > this.limiter.limits.globalBytes
    ) {
      this.#reclaim(now);
    }
    return this.#tryEnqueue(message, payload, now);
  }

  #tryEnqueue(
    message: OutboundMessage,
    payload: BorrowedPayload,
    now: number,
  ): Drop | undefined {
    const { local, peers, settings } = this.#parts;
    if (local.phase === "closed") return SHUT_DOWN;
    const { to, route: { returnAddress, alias } } = message;
    if (returnAddress !== undefined) {
      const replies = this.replies.obtainPastLimit(to);
      const path = replies.pathTo(returnAddress);
      replies.lastUsedAt = now;
      return path.enqueue(message, path.typeFor(message, returnAddress.type), payload, now)
        ? undefined
        : NO_ROOM;
    }
    const peer = this.peers.get(to) ?? (isClient(to) ? undefined : this.peers.obtain(to));
    if (peer === undefined) return isClient(to) ? NOT_LISTENING : TOO_MANY_PEERS;
    if (!message.route.internal) peer.lastUsedAt = now;
    peer.readyQueue.onSend();
    // A reply without a return address answers a forwarded message. It goes on a separate session,
    // because a duplex peer may have paused reading this node's requests and still needs the reply.
    const onReplySession = message.verb.isResponse && settings.duplex &&
      peers.get(to)?.duplex !== false;
    const session = peer.sessionFor(alias, onReplySession ? this.#replyLimiter : undefined);
    const connection = session.connections[message.connection - 1];
    const queue = connection.queue!;
    const failFast = message.request?.failFast;
    // A peer that is down may fill its connection's own budget, but not the shared reserves.
    const overBudget = queue.writer === undefined && peer.isDown(now) &&
      queue.budget.permits.usingBytes + message.charge > this.limiter.limits.connectionBytes;
    const added = !overBudget && queue.add(message, payload, now);
    // Ask for a link even if the message was refused. Otherwise a down peer whose messages are all
    // refused would never be dialled again.
    if (queue.writer?.link.type !== connection.type) peer.redial.want(connection, failFast);
    if (overBudget) return failFast ? { ...PEER_DOWN, reason: NODE_DOWN } : PEER_DOWN;
    return added ? undefined : NO_ROOM;
  }

  /**
   * Frees permits for other peers. For each peer that is down, it drops the newest queued messages
   * until that peer's queues use none of the shared reserve.
   */
  #reclaim(now: number): void {
    for (const peer of this.peers.all()) {
      for (const queue of peer.isDown(now) ? peer.queues : []) {
        const { writer, store, budget: { permits } } = queue;
        while (!writer && store.last?.holder === queue && permits.usingReserveBytes > 0) {
          queue.drop(store.last, OVERLOADED, "the peer is down, and other peers need the reserve");
        }
      }
    }
  }
}
