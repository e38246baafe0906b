// The hooks through which an application can observe or filter the messages of a service.

import { checkInteger, invalid } from "../base/check.ts";
import { type Endpoint, type EndpointLike, toEndpoint } from "../base/endpoint.ts";
import type { Message } from "../message/message.ts";
import type { Events } from "./events.ts";
import { Interceptors } from "./interceptors.ts";
import type { Peers } from "./peers.ts";

/** A list of functions that a service calls, in the order in which they were added. */
export interface Subscribers<F> {
  /** The number of functions in the list. */
  readonly size: number;
  /** Adds a function to the end of the list. Returns a function that removes it again. */
  add(subscriber: F): () => void;
  /** Removes a function. Does nothing if the function is not in the list. */
  remove(subscriber: F): void;
  /** Removes every function. */
  clear(): void;
}

/**
 * Decides whether a message may pass. `peer` is the sender of an inbound message, or the receiver
 * of an outbound one. If the filter returns false or throws, the message is dropped as if the
 * network had lost it.
 */
export type MessageFilter = (message: Message, peer: Endpoint) => boolean;

/**
 * Called for each reply, with the peer that sent it and the milliseconds since the request was
 * made.
 */
export type LatencySubscriber = (peer: Endpoint, latencyMs: number) => unknown;

/** The newest messaging (protocol) version that each peer supports, as learned from handshakes. */
export interface PeerVersions {
  /** Returns the peer's newest version, or `undefined` if it is not known. */
  get(peer: EndpointLike): number | undefined;
  /** Whether the peer's version is known. */
  knows(peer: EndpointLike): boolean;
  /**
   * Records the peer's version ahead of a handshake. For a peer whose newest version is below 12
   * (Cassandra 3.x), this saves the extra dial that would discover its version.
   */
  set(peer: EndpointLike, version: number): void;
  /** Forgets the peer's version, so that the next handshake discovers it again. */
  reset(peer: EndpointLike): void;
}

/**
 * A copy-on-write list, so that a subscriber may add or remove subscribers while it is being
 * called.
 */
export class SubscriberList<F> implements Subscribers<F> {
  items: readonly F[] = [];

  get size(): number {
    return this.items.length;
  }

  add(subscriber: F): () => void {
    if (typeof subscriber !== "function") invalid("The subscriber", "a function", subscriber);
    this.items = [...this.items, subscriber];
    return () => this.remove(subscriber);
  }

  remove(subscriber: F): void {
    this.items = this.items.filter((other) => other !== subscriber);
  }

  clear(): void {
    this.items = [];
  }
}

/**
 * The list of message filters for one direction. The name comes from Cassandra, and is public in
 * `inboundSink` and `outboundSink`. It is unrelated to the sink of a `WritableStream`.
 */
export class Sink extends SubscriberList<MessageFilter> {
  /** Whether every filter lets the message pass. A filter that throws drops the message. */
  allows(message: Message, peer: Endpoint, events: Events): boolean {
    return this.items.every((filter) => {
      let allowed = false;
      events.guard(
        "filter",
        () => {
          const verdict = filter(message, peer);
          allowed = verdict !== false;
          return verdict;
        },
        peer,
        message.verb.name,
      );
      return allowed;
    });
  }
}

/**
 * Creates the public {@link PeerVersions} view of the versions that are stored in the peer records.
 */
export function peerVersions(peers: Peers): PeerVersions {
  const get = (peer: EndpointLike): number | undefined => peers.get(toEndpoint(peer))?.version;
  return {
    get,
    knows: (peer) => get(peer) !== undefined,
    set(peer: EndpointLike, version: number): void {
      checkInteger("A messaging version", version, 0, 255);
      peers.update(toEndpoint(peer), (record) => record.version = version);
    },
    reset: (peer) => peers.update(toEndpoint(peer), (record) => record.version = undefined),
  };
}

/** Holds all the application's hooks that run as messages are sent and received. */
export class Hooks {
  readonly inboundSink: Sink = new Sink();
  readonly outboundSink: Sink = new Sink();
  readonly latencySubscribers: SubscriberList<LatencySubscriber> = new SubscriberList();
  readonly interceptors: Interceptors = new Interceptors();
}
