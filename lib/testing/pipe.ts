import type { Clock } from "../base/clock.ts";
import { systemError } from "../base/errors.ts";

/** What a pipe asks of its network. */
export interface PipeWorld {
  readonly clock: Clock;
  /** Whether bytes can pass now. */
  passes(): boolean;
  /** How many bytes may be on their way or unread. */
  capacity(): number;
  /** How many of `available` bytes one read or write moves. */
  portion(available: number): number;
  /** May damage a segment. Returns how long it travels. */
  transmit(segment: Uint8Array): number;
  /** The most bytes that leave at one time. */
  packetBytes(): number;
  /** Books the link for a packet. Returns how long it is until that has left. */
  occupy(bytes: number): number;
}

interface Packet {
  /** `null` is the end of the stream. */
  readonly segment: Uint8Array | null;
  readonly delayMs: number;
  due: boolean;
}

/** One direction of an in-memory connection: ordered, bounded and delayed, like TCP. */
export class Pipe {
  readonly #world: PipeWorld;
  #travelling: Packet[] = [];
  /** Those of them that have not left. Only the first has booked the link, so pipes take turns. */
  #leaving: Packet[] = [];
  #arrived: Uint8Array[] = [];
  #size = 0;
  #ended = false;
  #readError: Error | undefined;
  #writeError: Error | undefined;
  #wakers: (() => void)[] = [];

  constructor(world: PipeWorld) {
    this.#world = world;
  }

  async write(bytes: Uint8Array): Promise<number> {
    while (this.#writeError === undefined && this.#size >= this.#world.capacity()) {
      await this.#change();
    }
    if (this.#writeError !== undefined) throw this.#writeError;
    const count = this.#world.portion(Math.min(bytes.length, this.#world.capacity() - this.#size));
    const segment = new Uint8Array(bytes.subarray(0, count));
    this.#size += count;
    this.#launch(segment);
    return count;
  }

  async read(buffer: Uint8Array): Promise<number | null> {
    while (this.#readError === undefined && this.#arrived.length === 0 && !this.#ended) {
      await this.#change();
    }
    if (this.#readError !== undefined) throw this.#readError;
    if (this.#arrived.length === 0) return null;
    const most = this.#world.portion(buffer.length);
    let count = 0;
    while (count < most && this.#arrived.length > 0) {
      const part = this.#arrived[0].subarray(0, most - count);
      buffer.set(part, count);
      count += part.length;
      if (part.length === this.#arrived[0].length) this.#arrived.shift();
      else this.#arrived[0] = this.#arrived[0].subarray(part.length);
    }
    this.#size -= count;
    this.#wake();
    return count;
  }

  /** The writer has closed. What it wrote still arrives. */
  end(error: Error): void {
    this.#writeError ??= error;
    this.#launch(null);
    this.#wake();
  }

  /** The reader has closed. */
  stopReading(error: Error): void {
    this.#readError ??= error;
    this.#wake();
    this.deliver();
  }

  /** Both ends fail, and what was on its way is lost. */
  reset(error: Error): void {
    this.#readError ??= error;
    this.#writeError ??= error;
    this.#travelling = [];
    this.#leaving = [];
    this.#arrived = [];
    this.#wake();
  }

  /** Lets through what is due. */
  deliver(): void {
    if (!this.#world.passes()) return;
    while (this.#travelling[0]?.due) {
      const { segment } = this.#travelling.shift()!;
      if (segment === null) this.#ended = true;
      else this.#arrived.push(segment);
    }
    if (this.#readError !== undefined && this.#arrived.length > 0) {
      this.reset(systemError("ECONNRESET", "connection reset by peer"));
    }
    this.#wake();
  }

  #launch(segment: Uint8Array | null): void {
    const delayMs = this.#world.transmit(segment ?? new Uint8Array(0));
    const step = this.#world.packetBytes();
    for (let at = 0; at === 0 || at < (segment?.length ?? 0); at += step) {
      const packet = { segment: segment && segment.subarray(at, at + step), delayMs, due: false };
      this.#travelling.push(packet);
      if (this.#leaving.push(packet) === 1) this.#sendFirst();
    }
  }

  #sendFirst(): void {
    const { clock } = this.#world;
    const [packet] = this.#leaving;
    const onLeft = (): void => {
      if (this.#leaving.shift() === undefined) return;
      clock.schedule(packet.delayMs, () => {
        packet.due = true;
        this.deliver();
      });
      if (this.#leaving.length > 0) this.#sendFirst();
    };
    const waitMs = this.#world.occupy(packet.segment?.length ?? 0);
    if (waitMs > 0) clock.schedule(waitMs, onLeft);
    else onLeft();
  }

  #change(): Promise<void> {
    return new Promise((resolve) => this.#wakers.push(resolve));
  }

  #wake(): void {
    for (const wake of this.#wakers.splice(0)) wake();
  }
}
