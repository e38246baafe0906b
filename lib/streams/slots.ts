import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { SignalWatch } from "../base/signals.ts";
import type { Direction } from "../node/events.ts";
import type { StreamKind } from "../node/interceptors.ts";
import type { Parts } from "../node/parts.ts";
import type { OpenStream } from "../node/peers.ts";
import type { StreamReceiver } from "./receiver.ts";
import type { StreamLink } from "./stream_link.ts";

/** The limit that counts each kind. */
export const LIMITS = { stream: "maxStreams", feed: "maxFeeds" } as const;

/** Dials to one peer at a time. A node drops its oldest handshake when too many are waiting. */
const MAX_DIALS = 128;

/** A stream or a feed, from the dial until the connection and the handler have both ended. */
export class Slot implements OpenStream {
  readonly peer: Endpoint;
  readonly direction: Direction;
  /** Ends the opening at the end that dials, and is the handler's signal at the other. */
  readonly signal: AbortSignal;
  /** Set once it has a place within its limit. */
  kind: StreamKind | undefined;
  /** Set once its peer has named a handler of this node. */
  name: string | undefined;
  link: StreamLink | undefined;
  receiver: StreamReceiver | undefined;
  connected = true;
  readonly #parts: Parts;
  readonly #controller = new AbortController();

  constructor(parts: Parts, peer: Endpoint, direction: Direction) {
    this.#parts = parts;
    this.peer = peer;
    this.direction = direction;
    this.signal = this.#controller.signal;
  }

  /** Aborts `signal`, and leaves the link as it is. */
  abort(reason: RequestFailureReason, detail: string): void {
    if (this.signal.aborted) return;
    this.#parts.scope.run(() => this.#controller.abort(new RequestFailure(reason, detail)));
  }

  close(reason: RequestFailureReason, detail: string): void {
    this.link?.close(reason, detail);
    this.abort(reason, detail);
  }
}

/** The streams and feeds of a service, within their limits. */
export class Slots {
  readonly all: Set<Slot> = new Set();
  /** The callers' signals. Many subscriptions may share one. */
  readonly signals: SignalWatch = new SignalWatch();
  readonly #parts: Parts;
  readonly #taken: Record<StreamKind, number> = { stream: 0, feed: 0 };
  readonly #dials = new Map<Endpoint, { running: number; waiting: Set<() => void> }>();

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  /** Those of a kind that are connected, or hold data that has not been read. */
  open(kind: StreamKind): Slot[] {
    return [...this.all].filter((slot) =>
      slot.kind === kind && (slot.connected || slot.receiver?.holdsData)
    );
  }

  add(slot: Slot): void {
    this.all.add(slot);
    this.#parts.peers.update(slot.peer, ({ streams }) => streams.set(slot, slot.direction));
  }

  /** Gives a slot a place within the limit of its kind, if there is one. */
  tryCount(slot: Slot, kind: StreamKind): boolean {
    if (this.#taken[kind] >= this.#parts.settings.limits[LIMITS[kind]]) return false;
    this.#taken[slot.kind = kind]++;
    return true;
  }

  /** Calls `dial` when it is the slot's turn, or when its signal has aborted. */
  async inTurn<T>({ peer, signal }: Slot, dial: () => Promise<T>): Promise<T> {
    const dials = this.#dials.get(peer) ?? { running: 0, waiting: new Set() };
    this.#dials.set(peer, dials);
    const { promise, resolve } = Promise.withResolvers<void>();
    const begin = (): void => {
      dials.waiting.delete(begin);
      signal.removeEventListener("abort", begin);
      dials.running++;
      resolve();
    };
    if (dials.running < MAX_DIALS) begin();
    else {
      dials.waiting.add(begin);
      signal.addEventListener("abort", begin);
    }
    try {
      return await promise.then(dial);
    } finally {
      if (--dials.running < MAX_DIALS) dials.waiting.values().next().value?.();
      if (dials.running === 0) this.#dials.delete(peer);
    }
  }

  delete(slot: Slot): void {
    if (!this.all.delete(slot)) return;
    if (slot.kind !== undefined) this.#taken[slot.kind]--;
    this.#parts.peers.update(slot.peer, ({ streams }) => streams.delete(slot));
  }

  /** Tells the handlers that a shutdown has begun. Feeds end now, and streams may finish. */
  drain(): void {
    const { CLOSED } = RequestFailureReason;
    const detail = "the service is shutting down";
    for (const slot of this.all) {
      if (slot.kind === "feed") slot.link?.abort(new RequestFailure(CLOSED, detail));
      if (slot.kind === "feed" || slot.kind && slot.direction === "inbound") {
        slot.abort(CLOSED, detail);
      }
    }
  }

  close(): void {
    for (const slot of this.all) {
      slot.close(RequestFailureReason.CLOSED, "the service is shut down");
      this.delete(slot);
    }
  }
}
