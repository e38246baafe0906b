import { assertInvariant } from "../base/assert.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { SignalWatch } from "../base/signals.ts";
import type { Direction } from "../node/events.ts";
import type { Parts } from "../node/parts.ts";
import type { OpenStream } from "../node/peers.ts";
import type { StreamReceiver } from "./receiver.ts";
import type { StreamLink } from "./stream_link.ts";

/**
 * The most dials to one peer that may be in progress at once. A node drops its oldest pending
 * handshake when it has too many, so a larger burst of dials would make some of them fail.
 */
const MAX_DIALS = 128;

/**
 * The record of one connection for a stream or for feeds, from the start of the dial or the accept
 * until the connection has closed. The slot of a stream is also its concurrency slot in
 * `limits.maxStreams`, and an accepted stream keeps the slot until its handler has ended too.
 */
export class Slot implements OpenStream {
  readonly peer: Endpoint;
  readonly direction: Direction;
  /** At the dialler, this signal cancels the opening. At the acceptor, the handler is given it. */
  readonly signal: AbortSignal;
  /** What the connection carries, once that is known. Only a stream counts toward `maxStreams`. */
  kind: "stream" | "feeds" | undefined;
  /** The name of an accepted stream, once the stream has been admitted. */
  name: string | undefined;
  link: StreamLink | undefined;
  /** The receiver of an accepted stream, which may hold unread data after the connection closes. */
  receiver: StreamReceiver | undefined;
  /** Becomes false when an accepted connection closes. A dialled slot is deleted then instead. */
  connected = true;
  readonly #parts: Parts;
  readonly #controller = new AbortController();

  constructor(parts: Parts, peer: Endpoint, direction: Direction) {
    this.#parts = parts;
    this.peer = peer;
    this.direction = direction;
    this.signal = this.#controller.signal;
  }

  /** Aborts `signal` without closing the connection. */
  abort(reason: RequestFailureReason, detail: string): void {
    if (this.signal.aborted) return;
    this.#parts.scope.run(() => this.#controller.abort(new RequestFailure(reason, detail)));
  }

  /** Closes the connection, and aborts `signal`. */
  close(reason: RequestFailureReason, detail: string): void {
    this.link?.close(reason, detail);
    this.abort(reason, detail);
  }
}

/** Tracks the connections of a service's streams and feeds, and enforces `limits.maxStreams`. */
export class Slots {
  readonly all: Set<Slot> = new Set();
  /**
   * Watches the abort signals that callers pass. Each signal gets a single listener, however many
   * streams and feeds use that signal.
   */
  readonly signals: SignalWatch = new SignalWatch();
  readonly #parts: Parts;
  /**
   * For each peer, the number of dials in progress, and the functions that start the dials that are
   * waiting.
   */
  readonly #dials = new Map<Endpoint, { running: number; waiting: Set<() => void> }>();
  /** How many slots count toward `limits.maxStreams`. */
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
   * How many slots a graceful shutdown must wait for. The shutdown counts feeds separately, so a
   * connection for feeds counts here only while it is closing, with its last frames still in
   * transit.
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

  /** Counts the slot as a stream. Returns false if `limits.maxStreams` has been reached. */
  tryCountStream(slot: Slot): boolean {
    assertInvariant(slot.kind === undefined, "a slot is counted at most once");
    if (this.#streams >= this.#parts.settings.limits.maxStreams) return false;
    slot.kind = "stream";
    this.#streams++;
    return true;
  }

  /**
   * Calls `dial` once fewer than `MAX_DIALS` dials to the slot's peer are in progress. If the
   * slot's signal aborts first, `dial` is called at once, so that it fails without further waiting.
   */
  async limitDials<T>({ peer, signal }: Slot, dial: () => Promise<T>): Promise<T> {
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
      assertInvariant(dials.running >= 0, "the count of dials is never negative");
      if (dials.running === 0) this.#dials.delete(peer);
    }
  }

  delete(slot: Slot): void {
    if (!this.all.delete(slot)) return;
    if (slot.kind === "stream") this.#streams--;
    assertInvariant(this.#streams >= 0, "the count of streams is never negative");
    this.#parts.peers.update(slot.peer, ({ streams }) => streams.delete(slot));
    this.#parts.progress.notify();
  }

  /** Aborts the signals of the stream handlers when a shutdown begins. The streams stay open. */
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
