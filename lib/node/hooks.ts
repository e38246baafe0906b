// The places where an application can watch or steer the messages of a service.

import { checkInteger, invalid } from "../base/check.ts";
import { type Endpoint, type EndpointLike, toEndpoint } from "../base/endpoint.ts";
import type { Message } from "../message/message.ts";
import type { Events } from "./events.ts";
import { Interceptors } from "./interceptors.ts";
import type { Peers } from "./peers.ts";

/** A list of functions that a service calls. */
export interface Subscribers<F> {
  /** How many there are. */
  readonly size: number;
  /** Adds one. Returns a function that removes it. */
  add(subscriber: F): () => void;
  /** Removes one. */
  remove(subscriber: F): void;
  /** Removes all. */
  clear(): void;
}

/** Sees each message with its sender or its receiver. Returning false drops it, silently. */
export type MessageFilter = (message: Message, peer: Endpoint) => boolean;

/** Told how long each reply took. */
export type LatencySubscriber = (peer: Endpoint, latencyMs: number) => unknown;

/** The newest messaging version of each peer, as its handshakes told it. */
export interface PeerVersions {
  /** The peer's newest version, if it is known. */
  get(peer: EndpointLike): number | undefined;
  /** Whether it is known. */
  knows(peer: EndpointLike): boolean;
  /** Records it, which saves a second dial to a peer older than version 12. */
  set(peer: EndpointLike, version: number): void;
  /** Forgets it. */
  reset(peer: EndpointLike): void;
}

/** A list that may change while it is being called. */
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

/** A chain of filters. */
export class Sink extends SubscriberList<MessageFilter> {
  /** A filter that throws drops the message. */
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

/** The versions in the peers' records, as the application sees them. */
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

/** The application's code on the message paths. */
export class Hooks {
  readonly inboundSink: Sink = new Sink();
  readonly outboundSink: Sink = new Sink();
  readonly latencySubscribers: SubscriberList<LatencySubscriber> = new SubscriberList();
  readonly interceptors: Interceptors = new Interceptors();
}
