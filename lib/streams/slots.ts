import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { SignalWatch } from "../base/signals.ts";
import type { Direction } from "../node/events.ts";
import type { Parts } from "../node/parts.ts";
import type { OpenStream } from "../node/peers.ts";
import type { StreamReceiver } from "./receiver.ts";
import type { StreamLink } from "./stream_link.ts";

/** Dials to one peer at a time. A node drops its oldest handshake when too many are waiting. */
const MAX_DIALS = 128;

/**
 * The connection of a stream or of feeds, from the dial until it has closed. A stream keeps its
 * slot until its handler has ended too.
 */
export class Slot implements OpenStream {
  readonly peer: Endpoint;
  readonly direction: Direction;
  /** Ends the opening at the end that dials, and is the handler's signal at the other. */
  readonly signal: AbortSignal;
  /** What it carries, once that is known. `"stream"` takes a place in `limits.maxStreams`. */
  kind: "stream" | "feeds" | undefined;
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

/** The connections of a service's streams and feeds. */
export class Slots {
  readonly all: Set<Slot> = new Set();
  /** The callers' signals. Many subscriptions may share one. */
  readonly signals: SignalWatch = new SignalWatch();
  readonly #parts: Parts;
  readonly #dials = new Map<Endpoint, { running: number; waiting: Set<() => void> }>();
  #streams = 0;

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  /** The streams that are connected, or hold data that has not been read. */
  get openStreams(): Slot[] {
    return [...this.all].filter((slot) =>
      slot.kind === "stream" && (slot.connected || slot.receiver?.holdsData)
    );
  }

  /**
   * How many slots a shutdown must wait for. Feeds are counted apart, so a connection that carries
   * them counts only while its last frames are on their way.
   */
  get busy(): number {
    let count = 0;
    for (const { kind, link } of this.all) if (kind !== "feeds" || link?.isOpen === false) count++;
    return count;
  }

  add(slot: Slot): void {
    this.all.add(slot);
    this.#parts.peers.update(slot.peer, ({ streams }) => streams.set(slot, slot.direction));
  }

  /** Gives a slot a place in `limits.maxStreams`, if there is one. */
  tryCountStream(slot: Slot): boolean {
    if (this.#streams >= this.#parts.settings.limits.maxStreams) return false;
    slot.kind = "stream";
    this.#streams++;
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
    if (slot.kind === "stream") this.#streams--;
    this.#parts.peers.update(slot.peer, ({ streams }) => streams.delete(slot));
    this.#parts.progress.notify();
  }

  /** Tells the handlers of streams that a shutdown has begun. Their streams may finish. */
  drain(): void {
    for (const slot of this.all) {
      if (slot.kind !== "stream" || slot.direction !== "inbound") continue;
      slot.abort(RequestFailureReason.CLOSED, "the service is shutting down");
    }
  }

  close(): void {
    for (const slot of this.all) {
      slot.close(RequestFailureReason.CLOSED, "the service is shut down");
      this.delete(slot);
    }
  }
}
