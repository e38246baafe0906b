import type { Clock } from "../base/clock.ts";
import { ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { RequestOptions } from "../service/call.ts";
import { internalsOf } from "../service/internals.ts";
import type { MessagingService } from "../service/messaging_service.ts";
import type { Parts } from "../node/parts.ts";
import {
  type IsKnown,
  PROBE,
  type ProbeRequest,
  readSyncReply,
  SYNC,
  type SyncReply,
  type SyncRequest,
} from "./protocol.ts";

/**
 * Sends the requests and runs the timers of one service's membership, so that `close` can cancel
 * them all together.
 */
export class GossipChannel {
  readonly service: MessagingService;
  readonly clock: Clock;
  readonly random: () => number;
  readonly #parts: Parts;
  readonly #controller = new AbortController();
  /** A function to cancel each pending timer. */
  readonly #timers = new Set<() => void>();

  constructor(service: MessagingService) {
    this.service = service;
    this.#parts = internalsOf(service).parts;
    this.clock = service.clock;
    this.random = this.#parts.settings.random;
  }

  get closed(): boolean {
    return this.#controller.signal.aborted;
  }

  /**
   * Sends a `SYNC` request, and validates the reply. If the reply is malformed, this reports a
   * `handlerError` event and rejects.
   */
  async sync(
    peer: Endpoint,
    request: SyncRequest,
    isKnown: IsKnown,
    options?: RequestOptions,
  ): Promise<SyncReply> {
    const reply = await this.service.request(SYNC, request, peer, this.#options(options));
    try {
      return readSyncReply(reply, isKnown);
    } catch (error) {
      this.#parts.events.report("codec", error, peer, SYNC.name);
      throw error;
    }
  }

  /**
   * Sends a `PROBE` to `peer`. Resolves to true if `peer` confirms that the probed member is alive.
   */
  probe(peer: Endpoint, probe: ProbeRequest, options: RequestOptions): Promise<boolean> {
    return this.service.request(PROBE, probe, peer, this.#options(options))
      .then((alive) => alive === true, () => false);
  }

  /** Calls `work` after a delay, outside any caller's trace, unless the channel has closed by then. */
  after(delayMs: number, work: () => void): void {
    if (this.closed) return;
    const cancel = this.clock.schedule(delayMs, () => {
      this.#timers.delete(cancel);
      this.#parts.scope.run(work);
    });
    this.#timers.add(cancel);
  }

  /** Returns up to `count` of the items, chosen at random. */
  sample<T>(items: Iterable<T>, count: number): T[] {
    const rest = [...items];
    const length = Math.min(count, rest.length);
    return Array.from({ length }, () => rest.splice(Math.floor(this.random() * rest.length), 1)[0]);
  }

  /** Cancels the timers, and aborts the requests that have no signal of their own. */
  close(): void {
    for (const cancel of this.#timers) cancel();
    this.#timers.clear();
    this.#controller.abort(new Error("This node has left the cluster"));
  }

  #options(options: RequestOptions | undefined): RequestOptions {
    const { signal } = this.#controller;
    return { connection: ConnectionType.URGENT, failFast: false, signal, ...options };
  }
}
