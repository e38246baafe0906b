import { LARGE_MESSAGE_THRESHOLD } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailureReason } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import type { Dialled } from "../connect/dial.ts";
import { Verb } from "../message/verb_ids.ts";
import type { Uses } from "../node/parts.ts";
import type { Socket } from "../transport/transport.ts";
import { formatOf } from "../wire/format.ts";
import type { Framing } from "../wire/frame.ts";
import { FrameWriter } from "../wire/frame_io.ts";
import { FrameSupply } from "../wire/frame_supply.ts";
import { WatermarkedOutput } from "../wire/watermarked_output.ts";
import type { Backlog } from "./backlog.ts";
import type { OutboundMessage } from "./outbound_message.ts";
import { Packer } from "./packer.ts";
import type { BorrowedPayload } from "./payload.ts";

type Needs = Uses<"settings" | "clock" | "timers" | "buffers">;

/** After this many bytes with more to come, other connections get a turn. */
const BYTES_PER_TURN = 128 * 1024;

/** What a link tells the connection that owns it. */
export interface LinkOwner {
  /** A write has started that the peer has not confirmed. */
  onUnconfirmedWrite(): void;
  onLinkClosed(link: WriteLoop, error: Error | undefined): void;
}

/** One socket's write loop. It takes messages from the backlog until it is closed. */
export class WriteLoop {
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
  readonly #parts: Needs;
  readonly #owner: LinkOwner;
  readonly #backlog: Backlog;
  readonly #socket: Socket;
  readonly #packer: Packer;
  readonly #writer: FrameWriter;
  readonly #gap: number;
  /** The large message that is being written. It stays in the queue, which holds its payload. */
  #large: { message: OutboundMessage; output: WatermarkedOutput } | undefined;
  #state: "open" | "retiring" | "closed" = "open";

  constructor(
    parts: Needs,
    owner: LinkOwner,
    backlog: Backlog,
    dialled: Dialled,
    framing: Framing,
  ) {
    const format = formatOf(dialled.version);
    this.#parts = parts;
    this.#owner = owner;
    this.#backlog = backlog;
    this.#socket = dialled.socket;
    this.from = dialled.from;
    this.remoteAddress = dialled.socket.remoteAddress;
    this.#packer = new Packer(parts, backlog, dialled.version, dialled.from);
    this.#writer = new FrameWriter(dialled.socket, format.encoder(framing));
    this.#gap = format.gap(framing);
    this.openedAt = parts.clock.now();
  }

  get largeMessage(): OutboundMessage | undefined {
    return this.#large?.message;
  }

  start(): void {
    this.#watch();
    this.#drain();
  }

  /** Takes a message that the backlog has admitted. */
  send(message: OutboundMessage, payload: BorrowedPayload, now: number): void {
    this.#packer.add(message, payload, now);
    if (!this.busy) this.#drain();
  }

  /** Puts every message that is not being written into the queue. */
  spill(): void {
    this.#packer.spill();
  }

  /** Closes once the write in progress has ended, or has had as long as a dial may take. */
  retire(): void {
    if (!this.busy) return this.close();
    if (this.#state !== "open") return;
    this.#state = "retiring";
    this.#packer.stop();
    this.#parts.timers.after(this.#parts.settings.timeouts.connectMs, () => this.close());
  }

  /** Closes at once. What was being written is lost; the rest of the backlog is untouched. */
  close(error?: Error): void {
    if (this.#state === "closed") return;
    this.#state = "closed";
    this.#socket.close();
    this.#packer.stop();
    const lost = this.#packer.current?.messages.splice(0) ?? [];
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
    const { clock, buffers: { frames } } = this.#parts;
    const queue = this.#backlog.queue;
    const packer = this.#packer;
    try {
      // The sends of one turn go out in one write.
      await undefined;
      for (let written = 0; this.#state === "open" && packer.hasMore;) {
        if (written >= BYTES_PER_TURN) {
          written = 0;
          await clock.nextTurn();
        } else if (queue.first !== undefined && queue.first.size > LARGE_MESSAGE_THRESHOLD) {
          await this.#writeLarge(queue.first);
        } else {
          const now = clock.now();
          const { frame, messages } = packer.next(now);
          for (const message of messages) this.#onWrite(message, now);
          written += frame.length;
          if (messages.length > 0) await this.#writer.write(frame);
          packer.current = undefined;
          frames.give(frame);
          this.#backlog.sent(messages);
        }
      }
    } catch (error) {
      this.close(error as Error);
    }
    this.busy = false;
    if (this.#state === "retiring") this.close();
  }

  async #writeLarge(message: OutboundMessage): Promise<void> {
    const { clock, buffers } = this.#parts;
    const backlog = this.#backlog;
    const output = new WatermarkedOutput(this.#writer, new FrameSupply(buffers, this.#gap), clock);
    const now = clock.now();
    const length = this.#packer.begin(message, output.out, now, clock.wallTime() | 0);
    if (length < 0) return output.discard();
    this.#onWrite(message, now);
    this.#large = { message, output };
    await output.writeFrom(length, (out, offset, count) => {
      this.#packer.copyPayload(message, offset, count, out);
    });
    output.endMessage();
    await output.close();
    if (this.#state === "closed") return;
    this.#large = undefined;
    this.lastWriteAt = clock.now();
    backlog.take(message);
    backlog.sent([message]);
  }

  #onWrite(message: OutboundMessage, now: number): void {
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
  }
}
