import { checkInteger, checkKeys, invalid } from "../base/check.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { messageOf, show } from "../base/text.ts";
import { isLegacy } from "../codec/versions.ts";
import { dial } from "../connect/dial.ts";
import type { Accepted } from "../connect/listener.ts";
import type { Direction } from "../node/events.ts";
import type { Uses } from "../node/parts.ts";
import type { Socket } from "../transport/transport.ts";
import type { ReadBuffer } from "../wire/read_buffer.ts";
import { Control } from "./control.ts";
import { StreamSession } from "./session.ts";

type Needs = Uses<"settings" | "clock" | "timers" | "local" | "peers" | "events" | "buffers">;

/** One end of a stream. It holds its connection until both directions have ended. */
export interface PeerStream {
  /** The other end. */
  readonly peer: Endpoint;
  /** What the other end writes, as a byte stream. It errors unless all of that arrives. */
  readonly readable: ReadableStream<Uint8Array>;
  /** Closing it resolves once the other end has every byte. Aborting it errors both ends. */
  readonly writable: WritableStream<Uint8Array>;
}

/**
 * Serves one stream. If it throws, both ends fail. If it returns with one direction finished and
 * the other not locked, the other is ended for it.
 */
export type StreamHandler = (stream: PeerStream) => unknown;

/** The settings of one end of a stream. */
export interface StreamOptions {
  /** The most that this end writes in a second. Default: no limit. */
  bytesPerSecond?: number;
}

/** What `openStream` takes besides the name and the peer. */
export interface OpenStreamOptions extends StreamOptions {
  /** Aborts the opening, or the open stream. */
  signal?: AbortSignal;
}

const { CLOSED, OVERLOADED, TIMEOUT, UNKNOWN_VERB } = RequestFailureReason;

function checkArguments(name: string, options: StreamOptions, keys: readonly string[]): void {
  if (typeof name !== "string" || name === "" || name.length > 256) {
    invalid("A stream's name", "a string of 1 to 256 characters", name);
  }
  checkKeys("The options object", options, keys);
  if (options.bytesPerSecond !== undefined) {
    checkInteger("bytesPerSecond", options.bytesPerSecond, 1);
  }
}

/** The streams of a service. */
export class Streams {
  readonly #parts: Needs;
  readonly #handlers = new Map<string, StreamOptions & { handler: StreamHandler }>();
  readonly #sessions = new Set<StreamSession>();
  readonly #dials = new Set<AbortController>();

  constructor(parts: Needs) {
    this.#parts = parts;
  }

  get size(): number {
    return this.#sessions.size + this.#dials.size;
  }

  get full(): boolean {
    return this.size >= this.#parts.settings.limits.maxStreams;
  }

  handle(name: string, handler: StreamHandler, options: StreamOptions): () => void {
    checkArguments(name, options, ["bytesPerSecond"]);
    if (typeof handler !== "function") invalid("The handler", "a function", handler);
    if (this.#handlers.has(name)) throw new Error(`The stream ${show(name)} has a handler already`);
    const entry = { ...options, handler };
    this.#handlers.set(name, entry);
    return () => void (this.#handlers.get(name) === entry && this.#handlers.delete(name));
  }

  async open(name: string, peer: Endpoint, options: OpenStreamOptions): Promise<PeerStream> {
    const { timers, settings } = this.#parts;
    const { signal, bytesPerSecond } = options;
    this.#parts.local.checkStarted("openStream");
    checkArguments(name, options, ["bytesPerSecond", "signal"]);
    signal?.throwIfAborted();
    const prefix = `Cannot open the stream ${show(name)} to ${peer}`;
    const failure = (reason: RequestFailureReason, detail: string, cause?: unknown): Error =>
      new RequestFailure(reason, `${prefix}: ${detail}`, { peer, cause });
    if (this.#parts.local.phase !== "listening") {
      throw failure(CLOSED, "the service is shutting down");
    }
    if (this.full) throw failure(OVERLOADED, "limits.maxStreams streams are open");

    const opening = new AbortController();
    let session: StreamSession | undefined;
    const onAbort = (): void => {
      opening.abort(signal!.reason);
      session?.abort(signal!.reason);
    };
    signal?.addEventListener("abort", onAbort);
    try {
      session = await this.#dial(peer, opening);
      session.closed.then(() => signal?.removeEventListener("abort", onAbort));
      session.control(Control.OPEN, 0, name);
      const { handshakeMs } = settings.timeouts;
      await timers.limit(session.greeting, handshakeMs, "opening it", opening.signal);
      const { receiver, sender } = session.start(bytesPerSecond);
      return { peer, readable: receiver.readable, writable: sender.writable };
    } catch (error) {
      signal?.removeEventListener("abort", onAbort);
      session?.close(CLOSED, "it could not be opened");
      signal?.throwIfAborted();
      if (error instanceof RequestFailure) throw error;
      const reason = (error as Error)?.name === "TimeoutError" ? TIMEOUT : CLOSED;
      throw failure(reason, messageOf(error), error);
    }
  }

  /** Serves an accepted stream until its connection has ended. */
  serve({ socket, input, agreement: { from } }: Accepted): Promise<void> {
    const session = this.#add(from, "inbound", socket, input);
    this.#run(session, from).catch((error) => session.abort(error));
    return session.closed;
  }

  close(): void {
    for (const opening of this.#dials) opening.abort(new Error("the service is shut down"));
    for (const session of this.#sessions) session.close(CLOSED, "the service is shut down");
    this.#sessions.clear();
  }

  async #dial(peer: Endpoint, opening: AbortController): Promise<StreamSession> {
    const { local } = this.#parts;
    const claim = (socket: Socket): Endpoint => local.aliasOn(socket) ?? local.address!;
    this.#dials.add(opening);
    try {
      const target = { peer, purpose: "stream", framing: "unprotected", claim } as const;
      const { socket, input, version } = await dial(this.#parts, target, opening.signal);
      if (!isLegacy(version) && !opening.signal.aborted) {
        return this.#add(peer, "outbound", socket, input);
      }
      socket.close();
      opening.signal.throwIfAborted();
      throw new Error("streams need messaging version 12 or later");
    } finally {
      this.#dials.delete(opening);
    }
  }

  #add(peer: Endpoint, direction: Direction, socket: Socket, input: ReadBuffer): StreamSession {
    const { peers } = this.#parts;
    const session = new StreamSession(this.#parts, peer, socket, input);
    this.#sessions.add(session);
    peers.update(peer, ({ streams }) => streams.set(session, direction));
    session.closed.then(() => {
      this.#sessions.delete(session);
      peers.update(peer, ({ streams }) => streams.delete(session));
    });
    return session;
  }

  async #run(session: StreamSession, peer: Endpoint): Promise<void> {
    const { kind, text: name } = await session.greeting;
    const entry = kind === Control.OPEN ? this.#handlers.get(name) : undefined;
    if (entry === undefined) {
      throw new RequestFailure(UNKNOWN_VERB, `the peer has no stream named ${show(name)}`);
    }
    if (this.#parts.local.phase !== "listening") {
      throw new RequestFailure(CLOSED, "the peer is shutting down");
    }
    const { receiver, sender } = session.start(entry.bytesPerSecond);
    const [{ readable }, { writable }] = [receiver, sender];
    try {
      await entry.handler({ peer, readable, writable });
    } catch (error) {
      this.#parts.events.report("handler", error, peer, name);
      throw error;
    }
    if (sender.closing && !readable.locked) await readable.cancel();
    else if (receiver.consumed && !sender.closing && !writable.locked) await writable.close();
  }
}
