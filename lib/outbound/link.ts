import type { ByteWriter } from "../codec/data_output.ts";
import { LARGE_MESSAGE_THRESHOLD } from "../connection_type.ts";
import type { Core } from "../core.ts";
import type { Endpoint } from "../endpoint.ts";
import { RequestFailureReason } from "../errors.ts";
import type { Socket } from "../transport/transport.ts";
import { messageOf } from "../util/text.ts";
import { Verb } from "../verb.ts";
import { formatOf, type WireFormat } from "../wire/format.ts";
import type { FrameBuffer, Framing } from "../wire/frame.ts";
import { FrameWriter } from "../wire/frame_io.ts";
import type { Backlog } from "./backlog.ts";
import type { Dialled } from "./dial.ts";
import type { OutboundMessage } from "./outbound_message.ts";
import { WatermarkedOutput } from "./watermarked_output.ts";

/**
 * A burst goes out in frames of about this size, so that the peer works on the first while this
 * node writes the next. Half as much again still fits the receiver's idle buffer.
 */
const BATCH_BYTES = 12 * 1024;

/** After this many bytes with more to come, other connections get a turn. */
const BYTES_PER_TURN = 128 * 1024;

/** What a link tells the connection that owns it. */
export interface LinkOwner {
  /** A write has started that the peer has not confirmed. */
  onUnconfirmedWrite(): void;
  onLinkClosed(link: Link, error: Error | undefined): void;
}

/** One socket's write loop. It takes messages from the backlog until it is closed. */
export class Link {
  readonly openedAt: number;
  readonly remoteAddress: Endpoint;
  /** The address that this node claimed. */
  readonly from: Endpoint;
  /** When the first write that the peer has not confirmed began. */
  unconfirmedSince: number | undefined = undefined;
  lastWriteAt = 0;
  /** How many probes in a row found that nothing had arrived. */
  strikes = 0;
  /** Whether the write loop is running. */
  busy = false;
  readonly #core: Core;
  readonly #owner: LinkOwner;
  readonly #backlog: Backlog;
  readonly #socket: Socket;
  readonly #version: number;
  readonly #format: WireFormat;
  readonly #writer: FrameWriter;
  /** The small messages in the frame that is being written. */
  #batch: OutboundMessage[] = [];
  /** The large message that is being written. It stays in the queue, which holds its payload. */
  #large: { message: OutboundMessage; output: WatermarkedOutput } | undefined;
  #state: "open" | "retiring" | "closed" = "open";

  constructor(core: Core, owner: LinkOwner, backlog: Backlog, dialled: Dialled, framing: Framing) {
    this.#core = core;
    this.#owner = owner;
    this.#backlog = backlog;
    this.#socket = dialled.socket;
    this.#version = dialled.version;
    this.from = dialled.from;
    this.remoteAddress = dialled.socket.remoteAddress;
    this.#format = formatOf(dialled.version);
    this.#writer = new FrameWriter(dialled.socket, this.#format.encoder(framing), core.buffers);
    this.openedAt = core.clock.now();
  }

  get largeMessage(): OutboundMessage | undefined {
    return this.#large?.message;
  }

  start(): void {
    this.#watch();
    this.wake();
  }

  /** Starts the write loop if it is not running. */
  wake(): void {
    if (!this.busy) this.#drain();
  }

  /** Closes once the write in progress has ended, or has had as long as a dial may take. */
  retire(): void {
    if (!this.busy) return this.close();
    if (this.#state !== "open") return;
    this.#state = "retiring";
    this.#core.timers.after(this.#core.settings.timeouts.connectMs, () => this.close());
  }

  /** Closes at once. What was being written is lost; the rest of the backlog is untouched. */
  close(error?: Error): void {
    if (this.#state === "closed") return;
    this.#state = "closed";
    this.#socket.close();
    const lost = this.#batch;
    this.#batch = [];
    if (this.#large !== undefined) {
      this.#large.output.discard();
      this.#backlog.take(this.#large.message);
      lost.push(this.#large.message);
      this.#large = undefined;
    }
    this.#owner.onLinkClosed(this, error);
    const detail = `the connection closed while it was being sent${
      error ? ` (${messageOf(error)})` : ""
    }`;
    for (const message of lost) {
      this.#backlog.lose(message, RequestFailureReason.CLOSED, detail, error);
    }
  }

  /** The peer never sends on this socket, so a read ends only when the connection does. */
  async #watch(): Promise<void> {
    try {
      const scratch = new Uint8Array(1);
      let read;
      do read = await this.#socket.read(scratch); while (read === 0);
      this.close(
        new Error(read === null ? "the peer closed the connection" : "the peer sent stray bytes"),
      );
    } catch (error) {
      this.close(error as Error);
    }
  }

  async #drain(): Promise<void> {
    this.busy = true;
    const { clock, buffers: { frames } } = this.#core;
    const queue = this.#backlog.queue;
    try {
      // The sends of one turn go out in one write.
      await undefined;
      for (let written = 0; this.#state === "open" && queue.first !== undefined;) {
        if (written >= BYTES_PER_TURN) {
          written = 0;
          await clock.nextTurn();
        } else if (queue.first.size > LARGE_MESSAGE_THRESHOLD) await this.#writeLarge(queue.first);
        else {
          const frame = frames.take().begin(true);
          this.#fill(frame);
          written += frame.length;
          if (this.#batch.length > 0) await this.#writer.write(frame);
          frames.give(frame);
          this.#backlog.sent(this.#batch);
          this.#batch.length = 0;
        }
      }
    } catch (error) {
      this.close(error as Error);
    }
    this.busy = false;
    if (this.#state === "retiring") this.close();
  }

  /** Moves small messages from the queue into one frame. */
  #fill(frame: FrameBuffer): void {
    const backlog = this.#backlog;
    const queue = backlog.queue;
    const out = frame.out;
    const now = this.#core.clock.now();
    const wallTime = this.#core.clock.wallTime() | 0;
    // A few messages left over would cost a write of their own, on the way back too.
    const batchBytes = queue.wireBytes < 1.5 * BATCH_BYTES ? queue.wireBytes : BATCH_BYTES;
    for (let message; this.#state === "open" && (message = queue.first) !== undefined;) {
      const limit = frame.length === 0 ? LARGE_MESSAGE_THRESHOLD : batchBytes - frame.length;
      if (message.size > limit) break;
      const length = this.#begin(message, out, now, wallTime);
      if (length < 0) continue;
      queue.copyTo(this.#payloadPosition(message), length, out, out.position);
      out.position += length;
      backlog.take(message);
      this.#batch.push(message);
    }
  }

  async #writeLarge(message: OutboundMessage): Promise<void> {
    const { clock, buffers: { frames } } = this.#core;
    const backlog = this.#backlog;
    const output = new WatermarkedOutput(this.#writer, frames, clock);
    const length = this.#begin(message, output.out, clock.now(), clock.wallTime() | 0);
    if (length < 0) return output.discard();
    this.#large = { message, output };
    await output.writeFrom(length, (out, offset, count) => {
      backlog.queue.copyTo(this.#payloadPosition(message) + offset, count, out, out.position);
    });
    output.endMessage();
    await output.close();
    if (this.#state === "closed") return;
    this.#large = undefined;
    this.lastWriteAt = clock.now();
    backlog.take(message);
    backlog.sent([message]);
  }

  /** Writes the envelope and returns the payload's length, or drops the message and returns -1. */
  #begin(message: OutboundMessage, out: ByteWriter, now: number, wallTime: number): number {
    if (message.deadline <= now) {
      this.#backlog.drop(message, RequestFailureReason.TIMEOUT, "");
      return -1;
    }
    const start = out.position;
    let length = message.length;
    try {
      if (message.variants !== undefined) length = this.#variant(message).length;
      // Stamped now, so that the time spent in the queue is not given to the receiver again.
      const expiresIn = Math.ceil(message.deadline - now);
      this.#format.writeEnvelope(out, message, wallTime, expiresIn, length, this.from);
    } catch (error) {
      out.position = start;
      this.#backlog.drop(message, RequestFailureReason.SERIALIZATION, messageOf(error), error);
      return -1;
    }
    // A reply comes from an IP address, even if the request went to a name.
    if (message.request !== undefined) message.request.entry.alias = this.remoteAddress;
    // Probes and their answers must not call for more probes.
    if (message.verb.id !== Verb.ECHO_RSP && message.request?.kind !== "probe") {
      this.lastWriteAt = now;
      if (this.unconfirmedSince === undefined) {
        this.unconfirmedSince = now;
        this.#owner.onUnconfirmedWrite();
      }
    }
    return length;
  }

  #variant({ variants }: OutboundMessage): { offset: number; length: number } {
    const variant = variants!.find(({ version }) => version === this.#version);
    if (variant === undefined) {
      throw new Error(`its codec threw for messaging version ${this.#version}`);
    }
    return variant;
  }

  #payloadPosition(message: OutboundMessage): number {
    return message.position + (message.variants === undefined ? 0 : this.#variant(message).offset);
  }
}
