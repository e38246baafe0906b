import { ConnectionType, LARGE_MESSAGE_THRESHOLD } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { codecFailureReason, RequestFailureReason, TooLargeError } from "../base/errors.ts";
import { mostPermits, PermitLimiter } from "../base/permits.ts";
import { messageOf } from "../base/text.ts";
import { failureCode } from "../message/failure.ts";
import { createMessage } from "../message/message.ts";
import { encodeParams, type Extras } from "../message/params.ts";
import { Verb } from "../message/verb_ids.ts";
import type { Core } from "../node/core.ts";
import type { DropReason } from "../node/counters.ts";
import { PeerTable } from "../node/peer_table.ts";
import { Destination } from "./destination.ts";
import { reportDrop } from "./ledger.ts";
import type { OutboundMessage } from "./outbound_message.ts";
import { type Payload, PayloadEncoder } from "./payload.ts";

/** What is unusual about a send. */
export interface Route {
  readonly connection?: ConnectionType;
  readonly extras?: Extras;
  /** The payload, if it is encoded already. */
  readonly encoded?: Payload;
  /** The address of this node that the message must come from. */
  readonly alias?: Endpoint;
  /** Whether the message is the library's own, which filters do not see. */
  readonly internal?: boolean;
}

/** Why a message was not queued. */
export interface Refusal {
  readonly reason: DropReason;
  readonly detail: string;
  readonly cause?: unknown;
}

const PLAIN: Route = {};
const { CLOSED, OVERLOADED, SERIALIZATION } = RequestFailureReason;
const SHUT_DOWN: Refusal = { reason: CLOSED, detail: "the service is shut down" };
const FILTERED: Refusal = { reason: "FILTERED", detail: "" };
const NO_ROOM: Refusal = {
  reason: OVERLOADED,
  detail: "the queue to the peer is full; await ready() first",
};
const PEER_DOWN: Refusal = {
  reason: OVERLOADED,
  detail: "the peer is down, and its connection's budget is full",
};
const TOO_MANY_PEERS: Refusal = {
  reason: OVERLOADED,
  detail: "limits.maxPeers other peers are in use",
};

/** The sending half of a service: filter, encode, pick a connection, take permits, queue. */
export class Outbound {
  readonly peers: PeerTable<Destination>;
  readonly encoder: PayloadEncoder;
  readonly limiter: PermitLimiter;
  readonly #core: Core;
  /** Peers that went down while holding reserve. */
  readonly #hoarders = new Set<Destination>();

  constructor(core: Core) {
    const { limits, versions } = core.settings;
    const onDown = (peer: Destination): void => {
      if (peer.reserve.usingReserveBytes > 0) this.#hoarders.add(peer);
    };
    this.#core = core;
    this.encoder = new PayloadEncoder(versions, limits.maxMessageBytes);
    this.limiter = new PermitLimiter(limits.outbound);
    this.peers = new PeerTable(
      limits.maxPeers,
      (address) => new Destination(core, address, this.limiter.endpoint(), onDown),
      (peer) => {
        this.#hoarders.delete(peer);
        peer.close(0, "the peer was idle");
      },
    );
  }

  /** Queues a message. If it cannot, it counts the loss, fails the request and says why. */
  send(
    message: OutboundMessage,
    value: unknown,
    to: Endpoint,
    now: number,
    route: Route = PLAIN,
  ): Refusal | undefined {
    if (
      this.#core.outboundSink.size > 0 && !route.internal &&
      !this.#allows(message, value, to, now, route)
    ) {
      return this.refuse(message, to, FILTERED, route.connection);
    }
    let payload = route.encoded;
    let refusal: Refusal | undefined;
    try {
      payload ??= this.encoder.encode(message.verb.codec, value);
      this.#describe(message, value, payload, now, route.extras);
    } catch (error) {
      refusal = this.encodingRefusal(error, to, message.verb.name);
    }
    refusal ??= this.#enqueue(message, payload!, to, now, route);
    if (payload !== undefined && route.encoded === undefined) this.encoder.recycle(payload);
    return refusal && this.refuse(message, to, refusal, route.connection);
  }

  /** The refusal for an error from encoding. */
  encodingRefusal(error: unknown, to: Endpoint, verb: string): Refusal {
    const reason = codecFailureReason(error);
    if (reason === SERIALIZATION) this.#core.events.report("codec", error, to, verb);
    return { reason, detail: messageOf(error), cause: error };
  }

  /** Counts a message that was never queued, and fails its request. */
  refuse(
    message: OutboundMessage,
    to: Endpoint,
    refusal: Refusal,
    connection?: ConnectionType,
  ): Refusal {
    const ledger = this.peers.obtain(to)?.ledgers[(connection ?? connectionFor(message)) - 1];
    ledger?.outcomes.drop(refusal.reason, message.size);
    reportDrop(this.#core, to, message, refusal.reason, refusal.detail, refusal.cause);
    return refusal;
  }

  /** Closes the connections to a peer, and forgets it unless it has been sent to meanwhile. */
  async remove(address: Endpoint, flushMs: number): Promise<void> {
    const peer = this.peers.get(address);
    await peer?.close(flushMs, "closeOutbound was called");
    if (peer?.connections.length) return;
    if (peer !== undefined) this.peers.free(peer);
    this.#core.redirects.delete(address);
    this.#core.versions.reset(address);
  }

  #allows(
    message: OutboundMessage,
    payload: unknown,
    to: Endpoint,
    now: number,
    route: Route,
  ): boolean {
    const { verb, id, flags, deadline } = message;
    const { headers, ...params } = route.extras ?? {};
    const view = createMessage({
      verb,
      id,
      flags,
      payload,
      params,
      headers,
      timeoutMs: deadline - now,
    });
    return this.#core.outboundSink.allows(view, to, this.#core.events);
  }

  #describe(
    message: OutboundMessage,
    value: unknown,
    payload: Payload,
    now: number,
    extras?: Extras,
  ): void {
    const { rules, settings: { limits: { maxMessageBytes } } } = this.#core;
    if (extras !== undefined) message.params = encodeParams(extras, message.id, rules);
    if (message.verb.id === Verb.FAILURE_RSP) {
      message.failureCode = failureCode(value as RequestFailureReason);
    }
    message.measure(payload, now);
    if (message.size > maxMessageBytes) {
      throw new TooLargeError(
        `it takes ${message.size} bytes, and limits.maxMessageBytes is ${maxMessageBytes}`,
      );
    }
    if (message.variants !== undefined && message.charge > mostPermits(this.limiter.limits)) {
      throw new TooLargeError(
        "its encodings for all accepted versions do not fit limits.outbound together",
      );
    }
  }

  #enqueue(
    message: OutboundMessage,
    payload: Payload,
    to: Endpoint,
    now: number,
    route: Route,
  ): Refusal | undefined {
    const refusal = this.#tryEnqueue(message, payload, to, now, route);
    if (refusal !== NO_ROOM && refusal !== PEER_DOWN) return refusal;
    // A loop that never yields keeps the timer from pruning expired messages.
    this.#core.timers.runDue(now);
    if (
      refusal === NO_ROOM &&
      this.limiter.usingReserveBytes + message.charge > this.limiter.limits.globalBytes
    ) {
      this.#reclaim(now);
    }
    return this.#tryEnqueue(message, payload, to, now, route);
  }

  #tryEnqueue(
    message: OutboundMessage,
    payload: Payload,
    to: Endpoint,
    now: number,
    route: Route,
  ): Refusal | undefined {
    if (this.#core.phase === "closed") return SHUT_DOWN;
    const peer = this.peers.obtain(to);
    if (peer === undefined) return TOO_MANY_PEERS;
    peer.lastUsedAt = now;
    const index = (route.connection ?? connectionFor(message)) - 1;
    const connection = peer.setFor(route.alias).connections[index];
    if (
      peer.isDown(now) && connection.link === undefined &&
      peer.ledgers[index].permits.usingBytes + message.charge > this.limiter.limits.connectionBytes
    ) {
      // Without a dial, a peer that is sent only such messages would stay down for ever.
      connection.connect();
      return PEER_DOWN;
    }
    return connection.enqueue(message, payload, now) ? undefined : NO_ROOM;
  }

  /** Takes the reserve back from peers that are down. */
  #reclaim(now: number): void {
    for (const peer of this.#hoarders) {
      this.#hoarders.delete(peer);
      if (peer.isDown(now)) {
        for (const connection of peer.connections) connection.giveUpReserve();
      }
    }
  }
}

function connectionFor({ size, verb }: OutboundMessage): ConnectionType {
  if (size > LARGE_MESSAGE_THRESHOLD) return ConnectionType.LARGE;
  return verb.priority === "urgent" ? ConnectionType.URGENT : ConnectionType.SMALL;
}
