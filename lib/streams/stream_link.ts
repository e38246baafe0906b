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

/** A link fails when nothing has arrived for this many of the peer's heartbeat intervals. */
const MAX_MISSED_HEARTBEATS = 3;

/**
 * The heartbeat interval that is assumed of a peer until the peer states its own. It is the default
 * `probeAfterMs` of every release.
 */
const DEFAULT_HEARTBEAT_MS = 5000;

/** The shortest heartbeat interval that a peer can ask this end for. */
const MIN_HEARTBEAT_MS = 10;

/** Receives what arrives on a started link. It is a byte stream, or a connection for feeds. */
export interface LinkUser {
  /**
   * Takes the payload of a data frame. If this returns a promise, reading is paused until the
   * promise resolves. After that, or after the call if there is no promise, `payload` is reused.
   */
  onData(payload: Uint8Array): Promise<void> | void;
  /** Takes any control message other than PING, BYE and ABORT, which the link handles itself. */
  onControl(message: StreamControlMessage): void;
  /** Called if the link fails before it has ended normally. */
  onFailure(failure: RequestFailure): void;
}

/**
 * The socket of a stream or of feeds after the handshake, at either end. It reads and writes
 * frames, exchanges heartbeats, and closes the socket in an orderly way.
 *
 * Flow-control credit bounds the data in flight, so the link need not stop reading for a slow
 * application, and control messages always get through.
 */
export class StreamLink {
  /** The peer's first control message. It rejects if the link fails before that arrives. */
  readonly firstMessage: Promise<StreamControlMessage>;
  /** Resolves when the socket is closed. */
  readonly closed: Promise<void>;
  readonly peer: Endpoint;
  /** The negotiated messaging version, which is passed to codecs. */
  readonly version: number;
  /** How error messages refer to the link. */
  title = "The stream";
  /** Set once the link has failed. It stays unset if the link ends normally. */
  failure: RequestFailure | undefined;
  /** The cause of `failure`. Each feed on the link makes its own error from this. */
  fault: Fault | undefined;
  readonly #parts: Parts;
  readonly #socket: Socket;
  readonly #input: ReadBuffer;
  readonly #writer: FrameWriter;
  readonly #firstMessage = Promise.withResolvers<StreamControlMessage>();
  readonly #closed = Promise.withResolvers<void>();
  #user: LinkUser | undefined;
  /**
   * Whether the flow-control window is so large that data is worth reading into a large pooled
   * buffer. That is true for byte streams, and false for feeds.
   */
  #hasLargeWindow = false;
  /** Resolves when all the writes so far have ended. Each new write is chained onto it. */
  #writes: Promise<void> = Promise.resolve();
  /** Whether a PING has been queued and not yet written. */
  #pinging = false;
  /**
   * Whether reading is paused while the link's feeds wait for their share of the thread. Heartbeats
   * cannot be read meanwhile.
   */
  #readingPaused = false;
  #timer: Timer | undefined;
  /** The interval at which this end sends a PING. */
  #heartbeatMs: number;
  /** The longest interval that the peer is expected to leave between its PINGs. */
  #peerHeartbeatMs: number;
  /** In the state "ending", this end has sent its last frame and waits for the peer to close. */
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
    this.#heartbeatMs = parts.settings.timeouts.probeAfterMs;
    // The hello is this library's extension of the handshake. In a dialler's hello, `heartbeatMs`
    // is twice the dialler's `probeAfterMs`.
    this.#peerHeartbeatMs = Math.max(
      this.#heartbeatMs,
      hello?.heartbeatMs ? hello.heartbeatMs / 2 : DEFAULT_HEARTBEAT_MS,
    );
    input.onRead = (): void => void (parts.timers.dataArrived = true);
    this.#read();
    this.#scheduleHeartbeat(input.reads, 0);
  }

  /** Whether frames can still be sent. */
  get isOpen(): boolean {
    return this.#state === "open";
  }

  /**
   * Passes everything that arrives from now on to `user`, and sends the first CREDIT, which lets
   * the peer send `credit` bytes. At the acceptor, that CREDIT also tells the dialler that its
   * first message was accepted.
   */
  start(user: LinkUser, credit: number): void {
    if (this.failure !== undefined) throw this.failure;
    this.#user = user;
    this.#hasLargeWindow = credit > FRAMES_PER_CALL * MAX_FRAME_PAYLOAD;
    this.control({ kind: StreamControlKind.CREDIT, bytes: credit });
    this.#ping();
  }

  /**
   * Writes frames after all earlier ones. It never rejects: a failed write fails the link instead.
   */
  writeMany(frames: readonly FramePayload[]): Promise<void> {
    if (this.#state !== "open") return this.#writes;
    return this.#writes = this.#writes.then(() => this.#writer.writeMany(frames)).catch((error) => {
      // Give the read loop one event-loop iteration first. It may find an ABORT from the peer,
      // which explains the failure better than the write error does.
      if (this.#state === "open") {
        this.#parts.clock.nextTurn().then(() => this.#onConnectionLost(error));
      } else this.#onConnectionLost(error);
    });
  }

  /** Sends a control message, after all the frames that were queued before it. */
  control(message: StreamControlMessage): void {
    this.writeMany([{ payload: encodeStreamControl(message), selfContained: true }]);
  }

  /**
   * Awaits `timeSlice`, which resolves when the `LinkUser` may use the thread again. The `LinkUser`
   * calls this from `onData`, so nothing is read in the meantime. The pause does not count toward
   * the peer's heartbeat timeout.
   */
  async pauseReading(timeSlice: Promise<void>): Promise<void> {
    this.#readingPaused = true;
    await timeSlice;
    this.#readingPaused = false;
  }

  /** Fails both ends. `mayHaveRun` tells the peer whether the handler may have done any work. */
  abort(cause: unknown, mayHaveRun: boolean = true): void {
    if (this.#state !== "open") return;
    const { fault, message } = abortOf(this.#parts, this.peer, cause, mayHaveRun);
    this.end(message);
    this.#fail(fault);
  }

  /**
   * Sends the last control message, and gives the peer `timeouts.probeMs` to close the socket.
   * Closing it at once from this end could reset the TCP connection, and the peer would then lose
   * that message.
   */
  end(last: StreamControlMessage): void {
    if (this.#state !== "open") return;
    const { timers, settings } = this.#parts;
    this.control(last);
    this.#state = "ending";
    timers.cancel(this.#timer);
    this.#timer = timers.after(settings.timeouts.probeMs, () => this.#onConnectionLost());
  }

  /** Closes the socket now. The link fails with `reason`, unless `end` has already been called. */
  close(reason: RequestFailureReason, detail: string, options?: RequestFailureOptions): void {
    const state = this.#state;
    if (state === "closed") return;
    this.#state = "closed";
    if (state === "open") this.#fail({ ...options, reason, detail });
    this.#parts.timers.cancel(this.#timer);
    this.#socket.close();
    this.#closed.resolve();
  }

  #onConnectionLost(cause?: unknown): void {
    this.close(CLOSED, `the connection was cut${cause ? ` (${messageOf(cause)})` : ""}`, { cause });
  }

  #fail(fault: Fault): void {
    assertInvariant(this.fault === undefined, "a stream's link fails at most once");
    this.fault = fault;
    this.failure = failureOf(this.title, this.peer, fault);
    this.#firstMessage.reject(this.failure);
    this.#user?.onFailure(this.failure);
  }

  /**
   * Schedules the next heartbeat. `lastReads` is the socket's count of reads now, and `silentMs` is
   * how long that count has not changed.
   */
  #scheduleHeartbeat(lastReads: number, silentMs: number): void {
    const heartbeatMs = this.#heartbeatMs;
    this.#timer = this.#parts.timers.after(heartbeatMs, () => {
      const silent = this.#input.reads === lastReads && !this.#readingPaused
        ? silentMs + heartbeatMs
        : 0;
      if (silent >= MAX_MISSED_HEARTBEATS * this.#peerHeartbeatMs) {
        return this.close(TIMEOUT, "the peer has gone silent");
      }
      if (this.#user !== undefined) this.#ping();
      this.#scheduleHeartbeat(this.#input.reads, silent);
    });
  }

  /** Sends a PING unless one is still unwritten, so PINGs cannot pile up for a stalled peer. */
  #ping(): void {
    if (this.#pinging) return;
    this.#pinging = true;
    const intervalMs = Math.ceil(this.#parts.settings.timeouts.probeAfterMs);
    this.control({ kind: StreamControlKind.PING, intervalMs });
    this.#writes.then(() => this.#pinging = false);
  }

  /**
   * Adopts the peer's heartbeat interval if that is shorter, so that both ends use the same one. A
   * peer that runs version 0.1 or 0.2 of this library sends 0 as its interval, and expects each
   * PING to be answered.
   */
  #onPing(theirsMs: number): void {
    if (theirsMs === 0) return this.#ping();
    this.#peerHeartbeatMs = this.#parts.settings.timeouts.probeAfterMs;
    const heartbeatMs = Math.max(theirsMs, MIN_HEARTBEAT_MS);
    if (heartbeatMs >= this.#heartbeatMs || this.#state !== "open") return;
    this.#heartbeatMs = heartbeatMs;
    this.#parts.timers.cancel(this.#timer);
    this.#scheduleHeartbeat(this.#input.reads, 0);
  }

  async #read(): Promise<void> {
    const frames = new FrameReader(this.#input, "crc");
    try {
      for (
        let frame, count = 0;
        this.#state !== "closed" && (frame = await frames.next()) !== undefined;
      ) {
        if (frame.kind === "corrupt") throw new CorruptionError("a frame has a wrong checksum");
        this.#input.useBulkBuffer = this.#hasLargeWindow && !frame.selfContained;
        if (frame.selfContained) await this.#onControl(decodeStreamControl(frame.payload));
        else if (this.#user === undefined) {
          throw new ProtocolError("data came before the stream was open");
        } else {
          const pause = this.#user.onData(frame.payload);
          if (pause !== undefined) await pause;
        }
        if (++count % FRAMES_PER_CALL === 0) await this.#parts.clock.nextTurn();
      }
      this.#onConnectionLost();
    } catch (error) {
      if (error instanceof CorruptionError) {
        this.close(SERIALIZATION, messageOf(error), { cause: error });
      } else this.#onConnectionLost(error);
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
      return this.#onConnectionLost();
    }
    this.#firstMessage.resolve(message);
    // The code that awaits `firstMessage` calls `start`, so let that code run before going on.
    if (this.#user === undefined) await this.#parts.clock.nextTurn();
    if (this.#user === undefined) return;
    if (kind === StreamControlKind.PING) this.#onPing(message.intervalMs);
    else this.#user.onControl(message);
  }
}
