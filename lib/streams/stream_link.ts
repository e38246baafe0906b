import { assertInvariant } from "../base/assert.ts";
import type { Endpoint } from "../base/endpoint.ts";
import {
  CorruptionError,
  ProtocolError,
  type RequestFailure,
  type RequestFailureOptions,
  RequestFailureReason,
} from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import type { Timer } from "../base/timers.ts";
import type { Handshake } from "../connect/admission.ts";
import type { Parts } from "../node/parts.ts";
import type { Socket } from "../transport/transport.ts";
import { FRAMES_PER_CALL } from "../wire/buffers.ts";
import { type FramePayload, MAX_FRAME_PAYLOAD } from "../wire/frame.ts";
import { FrameEncoder } from "../wire/frame_encoder.ts";
import { FrameReader, FrameWriter } from "../wire/frame_io.ts";
import type { ReadBuffer } from "../wire/read_buffer.ts";
import {
  decodeStreamControl,
  encodeStreamControl,
  StreamControlKind,
  type StreamControlMessage,
} from "./control.ts";
import { abortOf, failureOf, type Fault, readAbort } from "./fault.ts";

const { CLOSED, SERIALIZATION, TIMEOUT } = RequestFailureReason;

/** A link fails after this many times `probeAfterMs` with nothing from the peer. */
const MAX_SILENT_BEATS = 3;

/** The `probeAfterMs` that a peer is taken to have until it says. It is the default of every release. */
const USUAL_BEAT_MS = 5000;

/** No peer makes this end ping more often. */
const MIN_BEAT_MS = 10;

/** What a link carries, once it has started. */
export interface LinkUser {
  /** The link reads no more until a returned promise has resolved. `payload` is good until then. */
  onData(payload: Uint8Array): Promise<void> | void;
  onControl(message: StreamControlMessage): void;
  /** The link has failed before its end. */
  onFailure(failure: RequestFailure): void;
}

/**
 * The socket of a stream, or of one or more feeds, at either end. Credit bounds the data in flight, so the socket
 * can always be read, and control messages get through however slow the application is.
 */
export class StreamLink {
  /** The first control message. It rejects if the link fails before that. */
  readonly firstMessage: Promise<StreamControlMessage>;
  /** Resolves when the socket is closed. */
  readonly closed: Promise<void>;
  readonly peer: Endpoint;
  /** The messaging version, for codecs. */
  readonly version: number;
  /** What its failures call it. */
  title = "The stream";
  /** Set unless it is open or has come to its end. */
  failure: RequestFailure | undefined;
  /** The cause of `failure`, from which each feed on the link makes a failure of its own. */
  fault: Fault | undefined;
  readonly #parts: Parts;
  readonly #socket: Socket;
  readonly #input: ReadBuffer;
  readonly #writer: FrameWriter;
  readonly #firstMessage = Promise.withResolvers<StreamControlMessage>();
  readonly #closed = Promise.withResolvers<void>();
  #user: LinkUser | undefined;
  #bulky = false;
  #writes: Promise<void> = Promise.resolve();
  #pinging = false;
  /** Whether reading waits for this process's thread, so that the peer cannot be heard. */
  #awaitsTurn = false;
  #timer: Timer | undefined;
  /** How often this end pings. */
  #beatMs: number;
  /** How often the peer is sure to ping. */
  #peerBeatMs: number;
  /** While "ending", the last frame is on its way and the peer is expected to hang up. */
  #state: "open" | "ending" | "closed" = "open";

  constructor(parts: Parts, { peer, socket, input, version, hello }: Handshake) {
    this.firstMessage = this.#firstMessage.promise;
    this.closed = this.#closed.promise;
    this.peer = peer;
    this.version = version;
    this.#parts = parts;
    this.#socket = socket;
    this.#input = input;
    this.#writer = new FrameWriter(socket, new FrameEncoder("crc"));
    this.#beatMs = parts.settings.timeouts.probeAfterMs;
    // A dialler's hello gives twice its `probeAfterMs`.
    this.#peerBeatMs = Math.max(this.#beatMs, hello?.beatMs ? hello.beatMs / 2 : USUAL_BEAT_MS);
    input.onRead = (): void => void (parts.timers.heard = true);
    this.#read();
    this.#beat(input.reads, 0);
  }

  /** Whether frames can still be sent. */
  get isOpen(): boolean {
    return this.#state === "open";
  }

  /** Gives the peer `credit`, which also accepts its firstMessage, and passes on all that follows. */
  start(user: LinkUser, credit: number): void {
    if (this.failure !== undefined) throw this.failure;
    this.#user = user;
    this.#bulky = credit > FRAMES_PER_CALL * MAX_FRAME_PAYLOAD;
    this.control({ kind: StreamControlKind.CREDIT, bytes: credit });
    this.#ping();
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

  control(message: StreamControlMessage): void {
    this.writeMany([{ payload: encodeStreamControl(message), selfContained: true }]);
  }

  /** For a user that holds reading up until its `turn` on the thread. That time is not the peer's silence. */
  async waitForTurn(turn: Promise<void>): Promise<void> {
    this.#awaitsTurn = true;
    await turn;
    this.#awaitsTurn = false;
  }

  /** Fails both ends. `mayHaveRun` is for the peer. */
  abort(cause: unknown, mayHaveRun: boolean = true): void {
    if (this.#state !== "open") return;
    const { fault, message } = abortOf(this.#parts, this.peer, cause, mayHaveRun);
    this.end(message);
    this.#fail(fault);
  }

  /** Sends the last frame. Closing at once could reset the connection and lose it. */
  end(last: StreamControlMessage): void {
    if (this.#state !== "open") return;
    const { timers, settings } = this.#parts;
    this.control(last);
    this.#state = "ending";
    timers.cancel(this.#timer);
    this.#timer = timers.after(settings.timeouts.probeMs, () => this.#lose());
  }

  /** Closes the socket now. Unless the link had come to its end, it fails. */
  close(reason: RequestFailureReason, detail: string, options?: RequestFailureOptions): void {
    const state = this.#state;
    if (state === "closed") return;
    this.#state = "closed";
    if (state === "open") this.#fail({ ...options, reason, detail });
    this.#parts.timers.cancel(this.#timer);
    this.#socket.close();
    this.#closed.resolve();
  }

  #lose(cause?: unknown): void {
    this.close(CLOSED, `the connection was cut${cause ? ` (${messageOf(cause)})` : ""}`, { cause });
  }

  #fail(fault: Fault): void {
    assertInvariant(this.fault === undefined, "a stream's link fails at most once");
    this.fault = fault;
    this.failure = failureOf(this.title, this.peer, fault);
    this.#firstMessage.reject(this.failure);
    this.#user?.onFailure(this.failure);
  }

  #beat(lastReads: number, silentMs: number): void {
    const beatMs = this.#beatMs;
    this.#timer = this.#parts.timers.after(beatMs, () => {
      const silent = this.#input.reads === lastReads && !this.#awaitsTurn ? silentMs + beatMs : 0;
      if (silent >= MAX_SILENT_BEATS * this.#peerBeatMs) {
        return this.close(TIMEOUT, "the peer has gone silent");
      }
      if (this.#user !== undefined) this.#ping();
      this.#beat(this.#input.reads, silent);
    });
  }

  /** Only one waits to be written, so a peer that does not read cannot pile them up. */
  #ping(): void {
    if (this.#pinging) return;
    this.#pinging = true;
    const intervalMs = Math.ceil(this.#parts.settings.timeouts.probeAfterMs);
    this.control({ kind: StreamControlKind.PING, intervalMs });
    this.#writes.then(() => this.#pinging = false);
  }

  /** Both ends ping at the shorter interval. A peer that gives none has each ping answered. */
  #onPing(theirsMs: number): void {
    if (theirsMs === 0) return this.#ping();
    this.#peerBeatMs = this.#parts.settings.timeouts.probeAfterMs;
    const beatMs = Math.max(theirsMs, MIN_BEAT_MS);
    if (beatMs >= this.#beatMs || this.#state !== "open") return;
    this.#beatMs = beatMs;
    this.#parts.timers.cancel(this.#timer);
    this.#beat(this.#input.reads, 0);
  }

  async #read(): Promise<void> {
    const frames = new FrameReader(this.#input, "crc");
    try {
      for (
        let frame, count = 0;
        this.#state !== "closed" && (frame = await frames.next()) !== undefined;
      ) {
        if (frame.kind === "corrupt") throw new CorruptionError("a frame has a wrong checksum");
        this.#input.bulky = this.#bulky && !frame.selfContained;
        if (frame.selfContained) await this.#onControl(decodeStreamControl(frame.payload));
        else if (this.#user === undefined) {
          throw new ProtocolError("data came before the stream was open");
        } else {
          const pause = this.#user.onData(frame.payload);
          if (pause !== undefined) await pause;
        }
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

  async #onControl(message: StreamControlMessage): Promise<void> {
    const { kind } = message;
    if (kind === StreamControlKind.ABORT) {
      const fault = readAbort(message, this.#parts.local.rules);
      return this.close(fault.reason, fault.detail, fault);
    }
    if (kind === StreamControlKind.BYE) {
      await this.#writes;
      return this.#lose();
    }
    this.#firstMessage.resolve(message);
    // Whoever awaits the firstMessage starts the link.
    if (this.#user === undefined) await this.#parts.clock.nextTurn();
    if (this.#user === undefined) return;
    if (kind === StreamControlKind.PING) this.#onPing(message.intervalMs);
    else this.#user.onControl(message);
  }
}
