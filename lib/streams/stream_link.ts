import type { Endpoint } from "../base/endpoint.ts";
import {
  CorruptionError,
  ProtocolError,
  RequestFailure,
  type RequestFailureOptions,
  RequestFailureReason,
} from "../base/errors.ts";
import { messageOf, printable } from "../base/text.ts";
import type { Timer } from "../base/timers.ts";
import { failureHeaders, readFailure, reportOf } from "../message/failure.ts";
import { encodeParams } from "../message/params.ts";
import type { Uses } from "../node/parts.ts";
import type { Socket } from "../transport/transport.ts";
import { FRAMES_PER_CALL } from "../wire/buffers.ts";
import type { FramePayload } from "../wire/frame.ts";
import { FrameEncoder } from "../wire/frame_encoder.ts";
import { FrameReader, FrameWriter } from "../wire/frame_io.ts";
import type { ReadBuffer } from "../wire/read_buffer.ts";
import {
  Control,
  type ControlMessage,
  decodeControl,
  encodeControl,
  headersOf,
} from "./control.ts";
import { StreamReceiver, WINDOW_BYTES } from "./receiver.ts";
import { type SenderPort, StreamSender } from "./sender.ts";

type Needs = Uses<"settings" | "clock" | "timers" | "local" | "events" | "buffers" | "pool">;

const { CLOSED, SERIALIZATION, TIMEOUT, UNKNOWN } = RequestFailureReason;

/** A stream fails after this many heartbeats with nothing from the peer. */
const MAX_SILENT_BEATS = 3;

/**
 * One end of a stream. Credit bounds the data in flight, so the socket can always be read, and
 * control messages get through however slow the application is.
 */
export class StreamLink implements SenderPort {
  /** The first control message. It rejects if the stream fails before that. */
  readonly greeting: Promise<ControlMessage>;
  /** Resolves when the socket is closed. */
  readonly closed: Promise<void>;
  /** What writes fail with, once the peer has stopped reading. */
  cancellation: RequestFailure | undefined;
  readonly #parts: Needs;
  readonly #peer: Endpoint;
  readonly #socket: Socket;
  readonly #input: ReadBuffer;
  readonly #writer: FrameWriter;
  readonly #greeting = Promise.withResolvers<ControlMessage>();
  readonly #closed = Promise.withResolvers<void>();
  #directions: { receiver: StreamReceiver; sender: StreamSender } | undefined;
  #writes: Promise<void> = Promise.resolve();
  #heartbeat: Timer | undefined;
  /** While "ending", the last frame is on its way and the peer is expected to hang up. */
  #state: "open" | "ending" | "closed" = "open";
  #failure: RequestFailure | undefined;

  constructor(parts: Needs, peer: Endpoint, socket: Socket, input: ReadBuffer) {
    this.greeting = this.#greeting.promise;
    this.closed = this.#closed.promise;
    this.#parts = parts;
    this.#peer = peer;
    this.#socket = socket;
    this.#input = input;
    this.#writer = new FrameWriter(socket, new FrameEncoder("crc"));
    input.onRead = (): void => void (parts.timers.heard = true);
    this.#read();
    this.#beat(input.reads, 0);
  }

  /** Makes both directions, and gives the peer its first credit. */
  start(bytesPerSecond: number | undefined): { receiver: StreamReceiver; sender: StreamSender } {
    if (this.#failure !== undefined) throw this.#failure;
    this.#directions = {
      receiver: new StreamReceiver(this, this.#parts),
      sender: new StreamSender(this.#parts, this, bytesPerSecond),
    };
    this.control(Control.CREDIT, WINDOW_BYTES);
    return this.#directions;
  }

  /** It never rejects: a failed write fails the stream instead. */
  writeMany(frames: readonly FramePayload[]): Promise<void> {
    if (this.#state !== "open") return this.#writes;
    return this.#writes = this.#writes.then(() => this.#writer.writeMany(frames)).catch((error) => {
      // The read loop may yet find the peer's own account of what went wrong.
      if (this.#state === "open") this.#parts.clock.nextTurn().then(() => this.#lose(error));
      else this.#lose(error);
    });
  }

  control(kind: Control, count: number = 0, text: string = "", rest?: Uint8Array): void {
    this.writeMany([{ payload: encodeControl(kind, count, text, rest), selfContained: true }]);
  }

  onDirectionDone(): void {
    if (this.#directions!.receiver.done && this.#directions!.sender.done) {
      this.#end(Control.BYE, "");
    }
  }

  /** Fails both ends. As with a handler, only a `RequestFailure` tells the peer its message. */
  abort(cause: unknown): void {
    const told = cause instanceof RequestFailure;
    const reason = told ? cause.reason : UNKNOWN;
    const description = told ? cause.message.slice(0, 1024) : "the peer aborted it";
    const { events, local: { rules } } = this.#parts;
    const { code, details } = reportOf(cause);
    const onError = (error: unknown): void => events.report("handler", error, this.#peer);
    const headers = failureHeaders({ reason: UNKNOWN, code, details }, onError, {
      count: rules.maxParams,
      bytes: rules.maxHeaderBytes,
    });
    this.#end(Control.ABORT, `${reason} ${description}`, encodeParams({ headers }, 0, rules));
    this.#fail(reason, messageOf(cause), { cause });
  }

  /** Closes the socket now. Whatever was not finished fails. */
  close(reason: RequestFailureReason, detail: string, options?: RequestFailureOptions): void {
    if (this.#state === "closed") return;
    this.#state = "closed";
    this.#fail(reason, detail, options);
    this.#parts.timers.cancel(this.#heartbeat);
    this.#socket.close();
    this.#closed.resolve();
  }

  #lose(cause?: unknown): void {
    this.close(CLOSED, `the connection was cut${cause ? ` (${messageOf(cause)})` : ""}`, { cause });
  }

  #fail(reason: RequestFailureReason, detail: string, options?: RequestFailureOptions): void {
    const message = `The stream with ${this.#peer} failed with ${reason}: ${detail}`;
    this.#failure ??= new RequestFailure(reason, message, { ...options, peer: this.#peer });
    this.#greeting.reject(this.#failure);
    this.#directions?.receiver.fail(this.#failure);
    this.#directions?.sender.fail(this.#failure);
  }

  /** Sends the last frame. Closing at once could reset the connection and lose it. */
  #end(kind: Control, text: string, rest?: Uint8Array): void {
    if (this.#state !== "open") return;
    this.control(kind, 0, text, rest);
    this.#state = "ending";
    this.#parts.timers.cancel(this.#heartbeat);
    const { timers, settings } = this.#parts;
    this.#heartbeat = timers.after(settings.timeouts.probeMs, () => this.#lose());
  }

  #beat(lastReads: number, silentBeats: number): void {
    this.#heartbeat = this.#parts.timers.after(this.#parts.settings.timeouts.probeAfterMs, () => {
      const silent = this.#input.reads === lastReads ? silentBeats + 1 : 0;
      if (silent >= MAX_SILENT_BEATS) return this.close(TIMEOUT, "the peer has gone silent");
      if (this.#directions !== undefined) this.control(Control.PING);
      this.#beat(this.#input.reads, silent);
    });
  }

  async #read(): Promise<void> {
    const frames = new FrameReader(this.#input, "crc");
    try {
      for (
        let frame, count = 0;
        this.#state !== "closed" && (frame = await frames.next()) !== undefined;
      ) {
        if (frame.kind === "corrupt") throw new CorruptionError("a frame has a wrong checksum");
        this.#input.bulky = !frame.selfContained;
        if (frame.selfContained) await this.#onControl(decodeControl(frame.payload));
        else if (this.#directions === undefined) {
          throw new ProtocolError("data came before the stream was open");
        } else this.#directions.receiver.onData(frame.payload);
        if (++count % FRAMES_PER_CALL === 0) await this.#parts.clock.nextTurn();
      }
      this.#lose();
    } catch (error) {
      if (error instanceof CorruptionError) {
        this.close(SERIALIZATION, messageOf(error), { cause: error });
      } else this.#lose(error);
    }
    this.#input.release();
  }

  async #onControl(message: ControlMessage): Promise<void> {
    const { kind, count, text } = message;
    if (kind === Control.ABORT) {
      const [name] = text.split(" ", 1);
      const reason = Object.values(RequestFailureReason).find((known) => known === name) ?? UNKNOWN;
      const { code, details } = readFailure(0, headersOf(message, this.#parts.local.rules));
      return this.close(reason, printable(text.slice(name.length + 1)), {
        remote: true,
        code,
        details,
      });
    }
    if (kind === Control.BYE) {
      await this.#writes;
      return this.#lose();
    }
    this.#greeting.resolve(message);
    // Whoever awaits the greeting starts the stream.
    if (this.#directions === undefined) await this.#parts.clock.nextTurn();
    if (this.#directions === undefined) return;
    const { receiver, sender } = this.#directions;
    if (kind === Control.CREDIT) sender.onCredit(count);
    else if (kind === Control.END) receiver.onEnd(count);
    else if (kind === Control.ACK) sender.onAck();
    else if (kind === Control.CANCEL) {
      const options = { peer: this.#peer, remote: true };
      sender.onCancel(
        this.cancellation = new RequestFailure(
          CLOSED,
          `${this.#peer} has stopped reading the stream`,
          options,
        ),
      );
    }
  }
}
