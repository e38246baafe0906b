import { isDialable } from "../base/endpoint.ts";
import { ProtocolError } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import { IncompatibleVersionError } from "../codec/versions.ts";
import type { RefusalReason } from "../node/events.ts";
import type { Uses } from "../node/parts.ts";
import type { Listener, Socket } from "../transport/transport.ts";
import { accept } from "../wire/handshake.ts";
import type { Agreement } from "../wire/handshake_messages.ts";
import { ReadBuffer } from "../wire/read_buffer.ts";

type Needs = Uses<"settings" | "timers" | "local" | "events" | "totals" | "buffers">;

/** A socket that has finished its handshake and was admitted. */
export interface Accepted {
  readonly socket: Socket;
  readonly input: ReadBuffer;
  readonly agreement: Agreement;
}

/** Who takes over admitted sockets. */
export interface AcceptTarget {
  /** Names the limit that leaves no room for this connection, if there is one. */
  limitReached(agreement: Agreement): string | undefined;
  /** Resolves when the connection has ended. */
  serve(accepted: Accepted): Promise<void>;
}

class Refused extends Error {
  readonly reason: RefusalReason;

  constructor(reason: RefusalReason, message: string, cause?: unknown) {
    super(message, cause === undefined ? undefined : { cause });
    this.reason = reason;
  }
}

/** Accepts sockets and shakes hands with each, side by side, so that no client holds up another. */
export class InboundListener {
  /** Resolves when the last accept has ended. The port is not free before that. */
  readonly stopped: Promise<void>;
  readonly #parts: Needs;
  readonly #listener: Listener;
  readonly #target: AcceptTarget;
  /** Oldest first. */
  readonly #handshakes = new Set<AbortController>();
  #connections = 0;
  #closed = false;

  constructor(parts: Needs, listener: Listener, target: AcceptTarget) {
    this.#parts = parts;
    this.#listener = listener;
    this.#target = target;
    this.stopped = this.#acceptAll();
  }

  close(): void {
    this.#closed = true;
    this.#listener.close();
    for (const handshake of this.#handshakes) handshake.abort();
  }

  async #acceptAll(): Promise<void> {
    for (let failures = 0; !this.#closed;) {
      try {
        const socket = await this.#listener.accept();
        if (this.#closed) return socket.close();
        this.#serve(socket);
        failures = 0;
      } catch (error) {
        if (this.#closed) return;
        // Usually the process is out of descriptors, which passes.
        this.#parts.events.emit("acceptError", { error: error as Error });
        await this.#parts.timers.sleep(Math.min(1000, 5 * 2 ** failures++));
      }
    }
  }

  async #serve(socket: Socket): Promise<void> {
    const { timers, settings: { limits, timeouts } } = this.#parts;
    // Refusing the newcomer instead would let silent sockets shut real peers out.
    if (this.#handshakes.size >= limits.maxPendingHandshakes) {
      const [oldest] = this.#handshakes;
      this.#handshakes.delete(oldest);
      oldest.abort(new Refused("limit", "limits.maxPendingHandshakes newer sockets are waiting"));
    }
    const handshake = new AbortController();
    this.#handshakes.add(handshake);
    let accepted: Accepted | undefined;
    try {
      const work = this.#shakeHands(socket);
      accepted = await timers.limit(work, timeouts.handshakeMs, "the handshake", handshake.signal);
      // Others may have taken the last place while the Accept was being written.
      if (accepted !== undefined) this.#checkRoom(accepted.agreement);
    } catch (error) {
      accepted = undefined;
      if (!this.#closed) this.#refuse(socket, error as Error);
    }
    this.#handshakes.delete(handshake);
    if (accepted === undefined || this.#closed) return socket.close();
    this.#connections++;
    await this.#target.serve(accepted);
    this.#connections--;
  }

  async #shakeHands(socket: Socket): Promise<Accepted | undefined> {
    const { settings, buffers, local } = this.#parts;
    this.#checkRoom(undefined);
    try {
      await socket.open?.();
    } catch (error) {
      throw new Refused("tls", messageOf(error), error);
    }
    const input = new ReadBuffer(socket, buffers);
    const admit = (agreement: Agreement): Promise<void> => this.#admit(socket, agreement);
    const agreement = await accept(
      { input, output: socket },
      settings.versions,
      local.rules.defaultPort,
      admit,
    );
    return agreement && { socket, input, agreement };
  }

  async #admit(socket: Socket, agreement: Agreement): Promise<void> {
    const { authenticate } = this.#parts.settings;
    const address = agreement.from;
    if (!isDialable(address)) {
      throw new ProtocolError(`the peer claims the address ${address}, which cannot be a node's`);
    }
    const { remoteAddress, certificate, encrypted = false } = socket;
    let verdict: unknown;
    try {
      verdict = !authenticate ||
        await authenticate({ address, remoteAddress, certificate, encrypted });
    } catch (error) {
      const detail = `authenticate threw for ${address}: ${messageOf(error)}`;
      throw new Refused("authentication", detail, error);
    }
    if (verdict !== true) {
      throw new Refused("authentication", `authenticate did not return true for ${address}`);
    }
    this.#checkRoom(agreement);
  }

  #checkRoom(agreement: Agreement | undefined): void {
    const limit = this.#connections >= this.#parts.settings.limits.maxConnections
      ? "maxConnections"
      : agreement && this.#target.limitReached(agreement);
    if (limit !== undefined) throw new Refused("limit", `limits.${limit} has been reached`);
  }

  #refuse({ remoteAddress }: Socket, error: Error): void {
    const otherwise = error instanceof IncompatibleVersionError ? "version" : "handshake";
    const reason = error instanceof Refused ? error.reason : otherwise;
    this.#parts.totals.refused[reason]++;
    this.#parts.events.emit("refused", { remoteAddress, reason, error });
  }
}
