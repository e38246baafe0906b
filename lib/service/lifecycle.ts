import { checkDuration, checkKeys, checkOptional } from "../base/check.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailureReason } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import { type Accepted, type AcceptTarget, InboundListener } from "../connect/listener.ts";
import type { Inbound } from "../inbound/inbound.ts";
import type { Uses } from "../node/parts.ts";
import type { TimeoutObserver } from "../node/pending.ts";
import type { Outbound } from "../outbound/outbound.ts";
import type { Streams } from "../streams/streams.ts";
import type { Agreement } from "../wire/handshake_messages.ts";

type Needs = Uses<
  | "settings"
  | "clock"
  | "timers"
  | "expiries"
  | "local"
  | "peers"
  | "requests"
  | "events"
  | "totals"
  | "buffers"
>;

/** How long a shutdown waits for a transport whose accept outlives its close. */
const PORT_RELEASE_MS = 1_000;

/** How to close. */
export interface CloseOptions {
  /** Whether to finish what is under way first. Default: true. */
  graceful?: boolean;
  /** How long that may take. Default: 5,000. */
  timeoutMs?: number;
}

/** How long a close may wait for work to finish. */
export function graceOf(options: CloseOptions): number {
  checkKeys("The options object", options, ["graceful", "timeoutMs"]);
  checkOptional("graceful", options.graceful, "boolean");
  const timeoutMs = checkDuration("timeoutMs", options.timeoutMs ?? 5_000);
  return options.graceful === false ? 0 : timeoutMs;
}

/** Starts a service, joins its two halves, keeps it tidy, and stops it. */
export class Lifecycle implements AcceptTarget {
  readonly #parts: Needs;
  readonly #inbound: Inbound;
  readonly #outbound: Outbound;
  readonly #streams: Streams;
  #listener: InboundListener | undefined;
  #starting: Promise<void> | undefined;
  #waiters: PromiseWithResolvers<void> | undefined;
  #stopping: Promise<void> | undefined;

  constructor(parts: Needs, inbound: Inbound, outbound: Outbound, streams: Streams) {
    this.#parts = parts;
    this.#inbound = inbound;
    this.#outbound = outbound;
    this.#streams = streams;
    parts.requests.onTimeout = (peer) => this.#onTimeout(peer);
  }

  listen(): Promise<void> {
    if (this.#stopping !== undefined) return Promise.reject(shutDownError());
    return this.#starting ??= this.#start();
  }

  waitUntilListening(): Promise<void> {
    if (this.#stopping !== undefined) return Promise.reject(shutDownError());
    if (this.#parts.local.phase === "listening") return Promise.resolve();
    return (this.#waiters ??= Promise.withResolvers()).promise;
  }

  /** A second call can cut the first one's wait short, but not lengthen it. */
  shutdown(graceMs: number): Promise<void> {
    if (this.#stopping === undefined) this.#stopping = this.#stop(graceMs);
    else if (graceMs === 0) Promise.resolve().then(() => this.#close());
    else this.#parts.timers.after(graceMs, () => this.#close());
    return this.#stopping;
  }

  limitReached({ purpose, from }: Agreement): string | undefined {
    if (purpose === "stream") return this.#streams.full ? "maxStreams" : undefined;
    return this.#inbound.peers.obtain(from) === undefined ? "maxPeers" : undefined;
  }

  serve(accepted: Accepted): Promise<void> {
    const { purpose, from } = accepted.agreement;
    if (purpose === "stream") return this.#streams.serve(accepted);
    this.#outbound.peers.get(from)?.onSeen();
    return this.#inbound.serve(accepted, purpose);
  }

  async #start(): Promise<void> {
    try {
      const listener = await this.#parts.local.bind();
      if (this.#stopping !== undefined) {
        listener.close();
        throw shutDownError();
      }
      this.#parts.local.phase = "listening";
      this.#listener = new InboundListener(this.#parts, listener, this);
      this.#sweepLater();
      this.#waiters?.resolve();
    } catch (error) {
      this.#starting = undefined;
      this.#waiters?.reject(error);
      this.#waiters = undefined;
      throw error;
    }
  }

  #sweepLater(): void {
    const parts = this.#parts;
    const { idleMs } = parts.settings.timeouts;
    parts.timers.after(idleMs / 4, () => {
      if (parts.local.phase === "closed") return;
      parts.peers.sweep(parts.clock.now() - idleMs);
      parts.buffers.clear();
      this.#sweepLater();
    });
  }

  async #stop(graceMs: number): Promise<void> {
    const parts = this.#parts;
    parts.local.phase = "draining";
    this.#waiters?.reject(shutDownError());
    // A handler or a callback may be the caller, in the middle of a delivery.
    await undefined;
    if (graceMs > 0) {
      const flushing = new WeakSet<object>();
      // The listener stays open meanwhile, since replies come on connections that peers dial.
      await parts.timers.until(() => {
        const peers = this.#outbound.peers.all();
        for (const connection of peers.flatMap((peer) => peer.connections)) {
          if (!flushing.has(connection)) connection.beginFlush();
          flushing.add(connection);
        }
        return parts.requests.size + this.#inbound.dispatcher.active + this.#streams.size === 0 &&
          peers.every((peer) => peer.idle);
      }, graceMs);
    }
    this.#close();
    await this.#starting?.catch(() => {});
    await new Promise<void>((resolve) => {
      const cancel = parts.clock.schedule(PORT_RELEASE_MS, resolve);
      Promise.resolve(this.#listener?.stopped).then(cancel).then(resolve);
    });
    // The sockets' pending operations end in the next turn.
    await parts.clock.nextTurn();
  }

  #close(): void {
    const parts = this.#parts;
    if (parts.local.phase === "closed") return;
    const detail = "the service was shut down";
    parts.local.phase = "closed";
    this.#listener?.close();
    this.#streams.close();
    for (const peer of this.#outbound.peers.all()) peer.close(0, detail);
    parts.requests.failAll(RequestFailureReason.CLOSED, detail);
    this.#inbound.close();
    parts.timers.stop();
    parts.expiries.stop();
    parts.buffers.clear();
  }

  #onTimeout(address: Endpoint): ReturnType<TimeoutObserver> {
    const peer = this.#outbound.peers.get(address);
    this.#parts.totals.timeouts++;
    if (peer === undefined) return { hint: "" };
    peer.timeouts++;
    const cause = peer.lastError;
    if (cause !== undefined) {
      return { hint: `; the last connection error was: ${messageOf(cause)}`, cause };
    }
    const links = peer.connections.flatMap(({ link }) => link ?? []);
    if (links.length === 0) return { hint: "; no connection to the peer is open" };
    const heard = [address, links[0].remoteAddress].some((from) => this.#inbound.peers.get(from));
    return {
      hint: heard
        ? ""
        : "; nothing has come from that address yet: unless its handler is slow or one-way, " +
          `check that it can dial ${links[0].from}, and that it knows itself by the address ` +
          "that was asked",
    };
  }
}

function shutDownError(): Error {
  return new Error("The service is shut down; make a new one");
}
