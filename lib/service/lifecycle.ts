import { assertInvariant } from "../base/assert.ts";
import { SystemClock } from "../base/clock.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { messageOf } from "../base/text.ts";
import type { Handshake } from "../connect/admission.ts";
import { type AcceptTarget, type Claim, InboundListener } from "../connect/listener.ts";
import type { Parts } from "../node/parts.ts";
import type { TimeoutObserver } from "../node/pending.ts";
import { DEFAULT_GRACE_MS, isBusy, type Paths, Shutdown } from "./shutdown.ts";

/** How often a `broadcastAddress` that is a host name is resolved again. */
const OWN_NAME_REFRESH_MS = 10_000;

/** How often a service that is keeping its process alive checks whether it still needs to. */
const KEEP_ALIVE_CHECK_MS = 10;

/**
 * Starts and stops a service. In between, it passes accepted sockets to `Inbound` or `Streams`,
 * frees the state of idle peers (those unused for `timeouts.idleMs`), and keeps the process alive
 * while there is work.
 */
export class Lifecycle implements AcceptTarget {
  readonly #parts: Parts;
  readonly #paths: Paths;
  #listener: InboundListener | undefined;
  /** The call of `listen` that is under way or has succeeded. */
  #starting: Promise<void> | undefined;
  /** The promise that `waitUntilListening` returns, with the functions that settle it. */
  #waiters: PromiseWithResolvers<void> | undefined;
  #shutdown: { readonly steps: Shutdown; readonly done: Promise<void>; ended: boolean } | undefined;
  #sweeping = false;
  /** When the application last made a call, while the service was not listening. */
  #usedAt = 0;
  /** Cancels the timer that keeps the process alive. */
  #cancelKeepAlive: (() => void) | undefined;

  constructor(parts: Parts, paths: Paths) {
    this.#parts = parts;
    this.#paths = paths;
    parts.requests.onTimeout = (peer) => this.#onTimeout(peer);
    parts.local.onEarlyUse = () => {
      this.#usedAt = parts.timers.recent();
      this.#sweepLater();
      this.#keepProcessAlive();
    };
  }

  listen(): Promise<void> {
    if (this.#shutdown !== undefined) return Promise.reject(shutDownError());
    this.#starting ??= this.#parts.scope.run(() => this.#start());
    this.#parts.local.binding = this.#starting.catch(() => {});
    return this.#starting.then();
  }

  waitUntilListening(): Promise<void> {
    if (this.#shutdown !== undefined) return Promise.reject(shutDownError());
    if (this.#parts.local.phase === "listening") return Promise.resolve();
    return (this.#waiters ??= Promise.withResolvers()).promise;
  }

  shutdown(graceMs: number): Promise<void> {
    const { beforeShutdown } = this.#parts.local;
    for (const listener of beforeShutdown) {
      beforeShutdown.delete(listener);
      listener(graceMs > 0);
    }
    if (this.#shutdown === undefined) {
      const steps = new Shutdown(this.#parts, this.#paths, graceMs);
      this.#shutdown = { steps, done: this.#stop(steps), ended: false };
      this.#keepProcessAlive();
    } else this.#shutdown.steps.shortenGrace(graceMs);
    return this.#shutdown.done;
  }

  /** Returns the name of the limit for which a socket in its handshake must be refused, if any. */
  limitReached({ purpose, peer }: Claim): string | undefined {
    // The limits on streams and feeds are checked only after the handshake, when the reason can be
    // sent to the peer.
    if (purpose === "stream") return undefined;
    return this.#paths.inbound.peers.obtain(peer) === undefined ? "maxPeers" : undefined;
  }

  /** Takes over an accepted socket whose handshake has completed. */
  serve(accepted: Handshake): Promise<void> {
    const { streams, inbound, outbound } = this.#paths;
    const { purpose, peer, isSideLink } = accepted;
    if (purpose === "stream") return streams.serve(accepted);
    if (!isSideLink) outbound.peers.get(peer)?.onSeen();
    return inbound.serve(accepted);
  }

  async #start(): Promise<void> {
    const { local } = this.#parts;
    try {
      const listener = await local.bind();
      if (local.stopping) {
        listener.close();
        throw shutDownError();
      }
      assertInvariant(local.phase === "new", "a service starts to listen only once");
      local.phase = "listening";
      this.#listener = new InboundListener(this.#parts, listener, this);
      this.#sweepLater();
      if (local.followsName) this.#followOwnName();
      this.#renew();
      this.#waiters?.resolve();
    } catch (error) {
      this.#starting = undefined;
      this.#waiters?.reject(error);
      this.#waiters = undefined;
      throw error;
    }
  }

  async #stop(steps: Shutdown): Promise<void> {
    this.#waiters?.reject(shutDownError());
    await steps.run(async () => {
      this.#listener?.close();
      await this.#parts.local.binding;
      await this.#listener?.stopped;
    });
    this.#shutdown!.ended = true;
    this.#cancelKeepAlive?.();
  }

  /**
   * Keeps the process alive, with a repeating timer, while a shutdown is running or a service that
   * does not listen has work. The library's other timers and its dialled sockets do not keep a
   * process alive. A listener does, so a listening service needs no timer.
   */
  #keepProcessAlive(): void {
    const { clock } = this.#parts;
    if (this.#cancelKeepAlive !== undefined || !(clock instanceof SystemClock)) return;
    const check = (busyAt: number): void => {
      this.#cancelKeepAlive = clock.schedule(KEEP_ALIVE_CHECK_MS, () => {
        this.#cancelKeepAlive = undefined;
        if (this.#shutdown ? this.#shutdown.ended : this.#listener) return;
        const { outbound } = this.#paths;
        const now = clock.now();
        if (this.#shutdown || outbound.closing > 0 || isBusy(this.#parts, this.#paths)) check(now);
        else if (now < Math.max(busyAt, this.#usedAt) + DEFAULT_GRACE_MS && this.#confirm()) {
          check(busyAt);
        }
      });
    };
    check(clock.now());
  }

  /**
   * Asks peers to acknowledge the messages that were sent to them. Returns whether any is still
   * unacknowledged, and so could be lost if the process exited now.
   */
  #confirm(): boolean {
    const links = this.#paths.inbound.links.filter(({ unconfirmed }) => unconfirmed);
    for (const link of links) link.confirm();
    return links.length > 0;
  }

  /**
   * Starts a repeating timer that frees idle peers and unused I/O buffers, unless it is running.
   */
  #sweepLater(): void {
    const { timers, clock, peers, buffers, local, settings: { timeouts: { idleMs } } } =
      this.#parts;
    if (this.#sweeping) return;
    this.#sweeping = true;
    timers.after(idleMs / 4, () => {
      if (local.stopping) return;
      peers.sweep(clock.now() - idleMs);
      buffers.clear();
      this.#sweeping = false;
      this.#sweepLater();
    });
  }

  /** Resolves `broadcastAddress` at intervals, and reconnects if its IP address has changed. */
  #followOwnName(): void {
    const { timers, local } = this.#parts;
    timers.after(OWN_NAME_REFRESH_MS, async () => {
      if (local.stopping) return;
      this.#followOwnName();
      if (await local.refresh().catch(() => false)) this.#renew();
    });
  }

  /**
   * Replaces the outbound connections after this node's address has changed, since peers learn the
   * address only from a handshake.
   */
  #renew(): void {
    for (const peer of this.#paths.outbound.peers.all()) peer.renew();
    this.#paths.streams.retireFeedConnections();
  }

  /** Counts a request's timeout, and works out its likely cause for the error message. */
  #onTimeout(address: Endpoint): ReturnType<TimeoutObserver> {
    const { inbound, outbound } = this.#paths;
    const peer = outbound.peers.get(address);
    this.#parts.totals.timeouts++;
    if (peer === undefined) return { hint: "" };
    peer.timeouts++;
    const cause = peer.redial.failure?.error;
    if (cause !== undefined) {
      return { hint: `; the last connection error was: ${messageOf(cause)}`, cause };
    }
    const [link] = peer.connections.flatMap(({ writer }) => writer?.link ?? []);
    if (link === undefined) return { hint: "; no connection to the peer is open" };
    if (link.trusted === false) return { hint: "; authenticate has refused the peer" };
    if (link.state === "overdue") return { hint: "; the peer has gone silent" };
    const hasInbound = [address, link.handshake.socket.remoteAddress].some((from) =>
      inbound.peers.get(from)
    );
    return {
      hint: hasInbound
        ? ""
        : "; nothing has come from that address yet: unless its handler is slow or one-way, " +
          `check that it can dial ${link.handshake.from}, and that it knows itself by the address ` +
          "that was asked",
    };
  }
}

function shutDownError(): Error {
  return new Error("The service is shut down; make a new one");
}
