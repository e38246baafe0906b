import type { Endpoint } from "../../base/endpoint.ts";
import { RequestFailureReason } from "../../base/errors.ts";
import { authenticateDialled, type Dialled } from "../../connect/dial.ts";
import type { Parts } from "../../node/parts.ts";
import { dialFor } from "../opening.ts";
import { Slot, type Slots } from "../slots.ts";
import { StreamLink } from "../stream_link.ts";
import { DedicatedConnection } from "./dedicated_connection.ts";
import { PooledConnection } from "./pooled_connection.ts";
import type { FeedScheduler } from "./scheduler.ts";
import type { Subscriber, WaitList } from "./subscriber.ts";

const { CLOSED } = RequestFailureReason;

/** A dial in progress, and the subscribers that wait for it. It is cancelled if they all leave. */
class Dial implements WaitList {
  readonly slot: Slot;
  readonly waiting: Set<Subscriber> = new Set();
  /** Whether the resulting connection is only for the subscribers that are already waiting. */
  retired = false;

  constructor(slot: Slot) {
    this.slot = slot;
  }

  add(subscriber: Subscriber): void {
    this.waiting.add(subscriber);
    subscriber.waitList = this;
  }

  remove(subscriber: Subscriber): void {
    this.waiting.delete(subscriber);
    if (this.waiting.size === 0) this.slot.close(CLOSED, "the subscriber has left");
  }
}

/** Finds a connection for each subscriber: the existing shared one to its peer, or a new one. */
export class ConnectionPool {
  readonly #parts: Parts;
  readonly #scheduler: FeedScheduler;
  readonly #slots: Slots;
  /** The newest shared connection to each peer. */
  readonly #connections = new Map<Endpoint, PooledConnection>();
  /** For each peer, the dial in progress that new subscribers may wait for. */
  readonly #joinable = new Map<Endpoint, Dial>();
  readonly #dials = new Set<Dial>();

  constructor(parts: Parts, scheduler: FeedScheduler, slots: Slots) {
    this.#parts = parts;
    this.#scheduler = scheduler;
    this.#slots = slots;
  }

  /** Assigns a subscriber to a connection or a dial. If the dial fails, the subscriber fails. */
  add(subscriber: Subscriber): void {
    if (subscriber.ended) return;
    const { peer } = subscriber;
    const connection = this.#connections.get(peer);
    if (connection?.usable) return connection.addAfterProbe(subscriber);
    let dial = this.#joinable.get(peer);
    if (dial === undefined || dial.retired || dial.slot.signal.aborted) {
      this.#joinable.set(peer, dial = this.#dial(peer));
    }
    dial.add(subscriber);
  }

  /**
   * Stops later subscribers from using the current connections and dials to `peer`, or to every
   * peer if none is given.
   */
  retire(peer?: Endpoint): void {
    for (const dial of this.#dials) dial.retired ||= peer === undefined || dial.slot.peer === peer;
    if (peer !== undefined) return this.#connections.get(peer)?.retire();
    for (const connection of this.#connections.values()) connection.retire();
  }

  #dial(peer: Endpoint): Dial {
    const slot = new Slot(this.#parts, peer, "outbound");
    const dial = new Dial(slot);
    slot.kind = "feeds";
    this.#slots.add(slot);
    this.#dials.add(dial);
    this.#parts.scope.run(() => this.#complete(dial));
    return dial;
  }

  async #complete(dial: Dial): Promise<void> {
    const { slot } = dial;
    let dialled: Dialled | undefined;
    try {
      dialled = await this.#slots.limitDials(slot, () => dialFor(this.#parts, "feed", slot));
      // A node takes no replies from a peer that its `authenticate` option refuses, and a feed's
      // items count as replies. So the peer is authenticated here, although this node has dialled.
      // With TLS, `dialFor` has already called `authenticate`.
      if (!dialled.socket.encrypted) await authenticateDialled(this.#parts, dialled, slot.signal);
      slot.signal.throwIfAborted();
      if (dialled.hello?.sharesFeeds) this.#share(dial, dialled);
      else this.#dedicate(dial, dialled);
    } catch (error) {
      dialled?.socket.close();
      this.#slots.delete(slot);
      for (const subscriber of dial.waiting) subscriber.failToOpen(error);
    } finally {
      this.#dials.delete(dial);
      if (this.#joinable.get(slot.peer) === dial) this.#joinable.delete(slot.peer);
    }
  }

  #linkFor(slot: Slot, dialled: Dialled): StreamLink {
    const link = slot.link = new StreamLink(this.#parts, dialled);
    // Nothing need await this promise, since the connection reports a failure to its subscribers.
    link.firstMessage.catch(() => {});
    link.closed.then(() => this.#slots.delete(slot));
    return link;
  }

  /**
   * Handles a peer that can carry many feeds on one connection. All the waiting subscribers use it.
   */
  #share({ slot, waiting, retired }: Dial, dialled: Dialled): void {
    const { peer } = slot;
    if (!retired && this.#connections.get(peer)?.usable) {
      // Another dial to this peer has finished first, so its connection is used instead.
      dialled.socket.close();
      this.#slots.delete(slot);
      return waiting.forEach((subscriber) => this.add(subscriber));
    }
    const link = this.#linkFor(slot, dialled);
    // A connection with no feeds must not keep a client's process alive. While there are
    // subscriptions, the service keeps the process alive itself: see `FeedClient.busy`.
    if (this.#parts.local.phase !== "listening") dialled.socket.unref?.();
    const onMoved = (subscriber: Subscriber): void => this.add(subscriber);
    const connection = new PooledConnection(this.#parts, this.#scheduler, slot, dialled, onMoved);
    for (const subscriber of waiting) connection.add(subscriber);
    if (retired || dialled.hello!.leaving) return connection.retire();
    this.#connections.set(peer, connection);
    link.closed.then(() => {
      if (this.#connections.get(peer) === connection) this.#connections.delete(peer);
    });
  }

  /**
   * Handles a peer that cannot share a connection among feeds. The first subscriber gets this
   * connection, and each of the others gets a dial of its own.
   */
  #dedicate({ slot, waiting }: Dial, dialled: Dialled): void {
    const [first, ...others] = waiting;
    const link = this.#linkFor(slot, dialled);
    const connection = new DedicatedConnection(this.#parts, this.#scheduler, link);
    first.waitList = { remove: () => connection.closeIfUnused() };
    first.sendOn(connection);
    for (const subscriber of others) this.#dial(slot.peer).add(subscriber);
  }
}
