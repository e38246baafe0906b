import { assertInvariant } from "../base/assert.ts";
import type { Clock } from "../base/clock.ts";
import { systemError } from "../base/errors.ts";

/** The simulated network's decisions about one pipe: its latency, bandwidth and faults. */
export interface PipeNetwork {
  readonly clock: Clock;
  /** Whether bytes can be delivered now. It is false during a partition or a stall. */
  canDeliver(): boolean;
  /** How many bytes may be in flight or unread before writes block. */
  capacity(): number;
  /** How many of `available` bytes the next read or write transfers. */
  chunkSize(available: number): number;
  /** Injects faults into one write, which may corrupt `segment`. Returns its latency in ms. */
  transmit(segment: Uint8Array): number;
  /** The largest size of a packet in bytes. A larger write is split into several packets. */
  packetBytes(): number;
  /** Reserves bandwidth for a packet. Returns the ms until the packet has been completely sent. */
  reserveBandwidth(bytes: number): number;
}

interface Packet {
  /** The packet's bytes, or `null` for the packet that signals the end of the stream. */
  readonly segment: Uint8Array | null;
  readonly delayMs: number;
  /** Whether the packet's latency has elapsed, so that it may be delivered. */
  due: boolean;
}

/**
 * One direction of an in-memory connection. Like TCP, it delivers bytes in order and after a delay,
 * and blocks the writer when its buffer is full.
 */
export class Pipe {
  readonly #network: PipeNetwork;
  /** The packets that have been written and not yet delivered, in order. */
  #inFlight: Packet[] = [];
  /**
   * The packets of `#inFlight` that are still waiting for bandwidth. A packet reserves bandwidth
   * only once the packet before it has been sent. Other pipes between the same two hosts can
   * therefore send their packets in between.
   */
  #unsent: Packet[] = [];
  /** The bytes that have been delivered and not yet read. */
  #arrived: Uint8Array[] = [];
  /** The number of bytes that have been written and not yet read. */
  #bufferedBytes = 0;
  #ended = false;
  #readError: Error | undefined;
  #writeError: Error | undefined;
  #wakers: (() => void)[] = [];

  constructor(network: PipeNetwork) {
    this.#network = network;
  }

  async write(bytes: Uint8Array): Promise<number> {
    while (this.#writeError === undefined && this.#bufferedBytes >= this.#network.capacity()) {
      await this.#waitForChange();
    }
    if (this.#writeError !== undefined) throw this.#writeError;
    const count = this.#network.chunkSize(
      Math.min(bytes.length, this.#network.capacity() - this.#bufferedBytes),
    );
    const segment = new Uint8Array(bytes.subarray(0, count));
    this.#bufferedBytes += count;
    this.#enqueue(segment);
    return count;
  }

  async read(buffer: Uint8Array): Promise<number | null> {
    while (this.#readError === undefined && this.#arrived.length === 0 && !this.#ended) {
      await this.#waitForChange();
    }
    if (this.#readError !== undefined) throw this.#readError;
    if (this.#arrived.length === 0) return null;
    const most = this.#network.chunkSize(buffer.length);
    let count = 0;
    while (count < most && this.#arrived.length > 0) {
      const part = this.#arrived[0].subarray(0, most - count);
      buffer.set(part, count);
      count += part.length;
      if (part.length === this.#arrived[0].length) this.#arrived.shift();
      else this.#arrived[0] = this.#arrived[0].subarray(part.length);
    }
    this.#bufferedBytes -= count;
    assertInvariant(
      this.#bufferedBytes >= 0,
      "no more bytes are read from a pipe than were written",
    );
    this.#wake();
    return count;
  }

  /** Closes the writing end. Earlier writes are still delivered, and later writes throw `error`. */
  end(error: Error): void {
    this.#writeError ??= error;
    this.#enqueue(null);
    this.#wake();
  }

  /**
   * Closes the reading end, so that reads throw `error`. If any bytes are still unread, or arrive
   * later, the pipe is reset and the writer gets `ECONNRESET`, as in TCP.
   */
  stopReading(error: Error): void {
    this.#readError ??= error;
    this.#wake();
    this.deliver();
  }

  /** Makes both ends fail with `error`, and discards all bytes that have not been read. */
  reset(error: Error): void {
    this.#readError ??= error;
    this.#writeError ??= error;
    this.#inFlight = [];
    this.#unsent = [];
    this.#arrived = [];
    this.#wake();
  }

  /**
   * Delivers, in order, the packets whose latency has elapsed, unless the network is blocking them.
   */
  deliver(): void {
    if (!this.#network.canDeliver()) return;
    while (this.#inFlight[0]?.due) {
      const { segment } = this.#inFlight.shift()!;
      if (segment === null) this.#ended = true;
      else this.#arrived.push(segment);
    }
    if (this.#readError !== undefined && this.#arrived.length > 0) {
      this.reset(systemError("ECONNRESET", "connection reset by peer"));
    }
    this.#wake();
  }

  #enqueue(segment: Uint8Array | null): void {
    const delayMs = this.#network.transmit(segment ?? new Uint8Array(0));
    const step = this.#network.packetBytes();
    for (let at = 0; at === 0 || at < (segment?.length ?? 0); at += step) {
      const packet = { segment: segment && segment.subarray(at, at + step), delayMs, due: false };
      this.#inFlight.push(packet);
      if (this.#unsent.push(packet) === 1) this.#sendFirst();
    }
  }

  #sendFirst(): void {
    const { clock } = this.#network;
    const [packet] = this.#unsent;
    const onSent = (): void => {
      if (this.#unsent.shift() === undefined) return;
      clock.schedule(packet.delayMs, () => {
        packet.due = true;
        this.deliver();
      });
      if (this.#unsent.length > 0) this.#sendFirst();
    };
    const waitMs = this.#network.reserveBandwidth(packet.segment?.length ?? 0);
    if (waitMs > 0) clock.schedule(waitMs, onSent);
    else onSent();
  }

  #waitForChange(): Promise<void> {
    return new Promise((resolve) => this.#wakers.push(resolve));
  }

  #wake(): void {
    for (const wake of this.#wakers.splice(0)) wake();
  }
}
