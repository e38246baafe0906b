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
import type { Subscriber, WaitingPlace } from "./subscriber.ts";

const { CLOSED } = RequestFailureReason;

/** A dial, and the subscribers that wait for it. It is given up when the last of them has left. */
class Dial implements WaitingPlace {
  readonly slot: Slot;
  readonly waiting: Set<Subscriber> = new Set();
  /** Whether its connection must not be used by later subscribers. */
  retired = false;

  constructor(slot: Slot) {
    this.slot = slot;
  }

  add(subscriber: Subscriber): void {
    this.waiting.add(subscriber);
    subscriber.place = this;
  }

  remove(subscriber: Subscriber): void {
    this.waiting.delete(subscriber);
    if (this.waiting.size === 0) this.slot.close(CLOSED, "the subscriber has left");
  }
}

/** Finds each subscriber a connection: the one that is shared with its peer, or a new one. */
export class ConnectionPool {
  readonly #parts: Parts;
  readonly #scheduler: FeedScheduler;
  readonly #slots: Slots;
  /** The newest shared connection to each peer. */
  readonly #connections = new Map<Endpoint, PooledConnection>();
  /** The dial that new subscribers of each peer wait for. */
  readonly #joinable = new Map<Endpoint, Dial>();
  readonly #dials = new Set<Dial>();

  constructor(parts: Parts, scheduler: FeedScheduler, slots: Slots) {
    this.#parts = parts;
    this.#scheduler = scheduler;
    this.#slots = slots;
  }

  /** Gets a subscriber onto a connection, or fails it. */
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

  /** Keeps later subscribers off the present connections to a peer, or to all peers. */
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
      dialled = await this.#slots.inTurn(slot, () => dialFor(this.#parts, "feed", slot));
      // Items are replies, which a peer that `authenticate` refuses may not give. Under TLS the dial has asked.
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
    // Subscribers learn of a failure from their connection.
    link.firstMessage.catch(() => {});
    link.closed.then(() => this.#slots.delete(slot));
    return link;
  }

  #share({ slot, waiting, retired }: Dial, dialled: Dialled): void {
    const { peer } = slot;
    if (!retired && this.#connections.get(peer)?.usable) {
      // Another dial has been quicker.
      dialled.socket.close();
      this.#slots.delete(slot);
      return waiting.forEach((subscriber) => this.add(subscriber));
    }
    const link = this.#linkFor(slot, dialled);
    // An idle connection must not keep a client's process alive. Its subscriptions do that.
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

  /** The peer needs a connection for each feed, so all subscribers but the first dial again. */
  #dedicate({ slot, waiting }: Dial, dialled: Dialled): void {
    const [first, ...others] = waiting;
    const link = this.#linkFor(slot, dialled);
    const connection = new DedicatedConnection(this.#parts, this.#scheduler, link);
    first.place = { remove: () => connection.closeIfUnused() };
    first.sendOn(connection);
    for (const subscriber of others) this.#dial(slot.peer).add(subscriber);
  }
}
