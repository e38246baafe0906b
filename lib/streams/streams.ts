import type { Bytes } from "../base/bytes.ts";
import { checkDuration, checkInteger, checkKeys, invalid } from "../base/check.ts";
import { type Endpoint, isClient } from "../base/endpoint.ts";
import {
  codecFailureReason,
  RequestFailure,
  RequestFailureReason,
  TooLargeError,
} from "../base/errors.ts";
import { messageOf, show } from "../base/text.ts";
import type { Timer } from "../base/timers.ts";
import { isLegacy } from "../codec/versions.ts";
import type { Handshake } from "../connect/admission.ts";
import { dial, type Dialled } from "../connect/dial.ts";
import { type HeadersLike, headerText, toHeaders } from "../message/message.ts";
import { encodeParams, type Extras } from "../message/params.ts";
import type { Direction } from "../node/events.ts";
import type { Uses } from "../node/parts.ts";
import type { OpenStream } from "../node/peers.ts";
import type { Socket } from "../transport/transport.ts";
import { Control, headersOf } from "./control.ts";
import type { StreamReceiver } from "./receiver.ts";
import { StreamLink } from "./stream_link.ts";

type Needs = Uses<
  | "settings"
  | "clock"
  | "scope"
  | "timers"
  | "local"
  | "peers"
  | "events"
  | "totals"
  | "buffers"
  | "pool"
>;

/** One end of a stream. It holds its connection until both directions have ended. */
export interface PeerStream {
  /** The other end. */
  readonly peer: Endpoint;
  /** What the other end writes, as a byte stream. It errors unless all of that arrives. */
  readonly readable: ReadableStream<Bytes>;
  /** Closing it resolves once the other end has every byte. Aborting it errors both ends. */
  readonly writable: WritableStream<Uint8Array>;
}

/** The end of a stream that its handler gets. */
export interface AcceptedStream extends PeerStream {
  /** One of the headers that it was opened with, as text. */
  header(name: string): string | undefined;
}

/**
 * Serves one stream. If it throws, both ends fail. If it returns with one direction finished and
 * the other not locked, the other is ended for it.
 */
export type StreamHandler = (stream: AcceptedStream) => unknown;

/** The settings of one end of a stream. */
export interface StreamOptions {
  /** The most that this end writes in a second. Default: no limit. */
  bytesPerSecond?: number;
}

/** What `openStream` takes besides the name and the peer. */
export interface OpenStreamOptions extends StreamOptions {
  /** Aborts the opening, or the open stream. */
  signal?: AbortSignal;
  /** Headers for the handler. */
  headers?: HeadersLike;
  /** How long the opening may take. It has no effect on the open stream. Default: that of a dial. */
  timeoutMs?: number;
}

const { CLOSED, NODE_DOWN, OVERLOADED, TIMEOUT, TOO_LARGE, UNKNOWN_VERB } = RequestFailureReason;

function checkArguments(name: string, options: StreamOptions, keys: readonly string[]): void {
  if (typeof name !== "string" || name === "" || name.length > 256) {
    invalid("A stream's name", "a string of 1 to 256 characters", name);
  }
  checkKeys("The options object", options, keys);
  if (options.bytesPerSecond !== undefined) {
    checkInteger("bytesPerSecond", options.bytesPerSecond, 1);
  }
}

/** One of `limits.maxStreams`, from the dial until the connection and the handler have both ended. */
class Slot implements OpenStream {
  readonly opening = new AbortController();
  link: StreamLink | undefined;
  receiver: StreamReceiver | undefined;
  connected = true;

  close(reason: RequestFailureReason, detail: string): void {
    this.opening.abort(new Error(detail));
    this.link?.close(reason, detail);
  }
}

/** The streams of a service. */
export class Streams {
  readonly #parts: Needs;
  readonly #handlers = new Map<string, StreamOptions & { handler: StreamHandler }>();
  readonly #slots = new Set<Slot>();

  constructor(parts: Needs) {
    this.#parts = parts;
  }

  get size(): number {
    return this.#slots.size;
  }

  /** How many are connected, or hold data that has not been read. */
  get open(): number {
    return [...this.#slots].filter(({ connected, receiver }) => connected || receiver?.holdsData)
      .length;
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

  async dial(name: string, peer: Endpoint, options: OpenStreamOptions): Promise<PeerStream> {
    const { timers, local, scope } = this.#parts;
    local.use("openStream");
    checkArguments(name, options, ["bytesPerSecond", "signal", "headers", "timeoutMs"]);
    const { signal, bytesPerSecond, timeoutMs } = options;
    const headers = options.headers && toHeaders(options.headers);
    if (timeoutMs !== undefined) checkDuration("timeoutMs", timeoutMs);
    signal?.throwIfAborted();
    const slot = new Slot();
    const failure = (reason: RequestFailureReason, detail: string, cause?: unknown): Error =>
      new RequestFailure(reason, `Cannot open the stream ${show(name)} to ${peer}: ${detail}`, {
        peer,
        cause,
        mayHaveRun: slot.link !== undefined,
      });
    if (local.stopping) throw failure(CLOSED, "the service is shutting down");
    if (isClient(peer)) throw failure(NODE_DOWN, "the peer does not listen");
    if (this.full) throw failure(OVERLOADED, "limits.maxStreams streams are open");

    const onAbort = (): void => {
      slot.opening.abort(signal!.reason);
      slot.link?.abort(signal!.reason);
    };
    const release = this.#occupy(slot, peer, "outbound");
    const end = (): void => {
      signal?.removeEventListener("abort", onAbort);
      release();
    };
    signal?.addEventListener("abort", onAbort);
    try {
      const params = encodeParams({ headers }, 0, local.rules);
      const work = scope.run(() => this.#open(slot, peer, name, params, timeoutMs !== undefined));
      const link = await (timeoutMs === undefined
        ? work
        : timers.limit(work, timeoutMs, "opening it", slot.opening.signal));
      const { receiver, sender } = link.start(bytesPerSecond);
      link.closed.then(end);
      return { peer, readable: receiver.readable, writable: sender.writable };
    } catch (error) {
      slot.close(CLOSED, "it could not be opened");
      end();
      signal?.throwIfAborted();
      if (error instanceof RequestFailure) throw error;
      const otherwise = (error as Error)?.name === "TimeoutError" ? TIMEOUT : CLOSED;
      throw failure(
        error instanceof TooLargeError ? TOO_LARGE : otherwise,
        messageOf(error),
        error,
      );
    }
  }

  /** Serves an accepted stream. It resolves when the connection has ended. */
  serve({ socket, input, peer }: Handshake): Promise<void> {
    // The listener outlasts `close` by a moment.
    if (this.#parts.local.phase === "closed") return Promise.resolve(socket.close());
    const slot = new Slot();
    const release = this.#occupy(slot, peer, "inbound");
    const link = slot.link = new StreamLink(this.#parts, peer, socket, input);
    const handled = this.#run(slot, link, peer).catch((error) => link.abort(error));
    link.closed.then(() => {
      const { timers, settings } = this.#parts;
      slot.connected = false;
      // A handler that never ends must not keep the place of a stream that is long gone.
      const watch = (): Timer =>
        timers.after(settings.timeouts.transferMs, () => {
          if (slot.receiver?.holdsData) timer = watch();
          else release();
        });
      let timer = watch();
      handled.then(() => (timers.cancel(timer), release()));
    });
    return link.closed;
  }

  close(): void {
    for (const slot of this.#slots) slot.close(CLOSED, "the service is shut down");
    this.#slots.clear();
  }

  /** Returns a function that frees the slot. */
  #occupy(slot: Slot, peer: Endpoint, direction: Direction): () => void {
    const { peers } = this.#parts;
    this.#slots.add(slot);
    peers.update(peer, ({ streams }) => streams.set(slot, direction));
    return () => {
      this.#slots.delete(slot);
      peers.update(peer, ({ streams }) => streams.delete(slot));
    };
  }

  async #open(
    slot: Slot,
    peer: Endpoint,
    name: string,
    params: Uint8Array | undefined,
    patient: boolean,
  ): Promise<StreamLink> {
    const { local, timers, settings } = this.#parts;
    const { signal } = slot.opening;
    const claim = (socket: Socket): Endpoint | undefined => local.aliasOn(socket) ?? local.address;
    const connect = (): Promise<Dialled> =>
      dial(this.#parts, { peer, purpose: "stream", claim }, signal).catch((error) => {
        // A caller's own timeout may be longer than that of one dial.
        if (patient && !signal.aborted && error?.name === "TimeoutError") return connect();
        throw error;
      });
    const { socket, input, version } = await connect();
    if (isLegacy(version) || signal.aborted) {
      socket.close();
      signal.throwIfAborted();
      throw new Error("streams need messaging version 12 or later");
    }
    const link = slot.link = new StreamLink(this.#parts, peer, socket, input);
    link.control(Control.OPEN, 0, name, params);
    await timers.limit(link.greeting, settings.timeouts.handshakeMs, "opening it", signal);
    return link;
  }

  async #run(slot: Slot, link: StreamLink, peer: Endpoint): Promise<void> {
    const { local, events, scope } = this.#parts;
    const greeting = await link.greeting;
    const name = greeting.text;
    const entry = greeting.kind === Control.OPEN ? this.#handlers.get(name) : undefined;
    if (entry === undefined) {
      throw new RequestFailure(UNKNOWN_VERB, `the peer has no stream named ${show(name)}`);
    }
    if (local.stopping) throw new RequestFailure(CLOSED, "the peer is shutting down");
    let headers: Extras["headers"];
    try {
      headers = headersOf(greeting, local.rules);
    } catch (error) {
      throw new RequestFailure(
        codecFailureReason(error),
        `its headers were refused: ${messageOf(error)}`,
      );
    }
    const { receiver, sender } = link.start(entry.bytesPerSecond);
    const [{ readable }, { writable }] = [slot.receiver = receiver, sender];
    try {
      await scope.run(entry.handler, {
        peer,
        readable,
        writable,
        header: (name) => headerText(headers, name),
      });
    } catch (error) {
      // A reader that has had enough is how a watch ends.
      if (error === undefined || error !== link.cancellation) {
        events.report("handler", error, peer, name);
      }
      throw error;
    }
    if ((sender.closing || link.cancellation) && !readable.locked) await readable.cancel();
    else if (receiver.consumed && !sender.closing && !writable.locked) await writable.close();
  }
}
