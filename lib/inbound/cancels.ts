import type { MessageId } from "../message/message.ts";
import type { AbortedRequest } from "../wire/control_message.ts";
import type { InboundPeer } from "./inbound_peer.ts";

/**
 * The most cancels that are remembered for requests that have not arrived. It bounds memory: beyond
 * it, the oldest cancel is forgotten.
 */
const MAX_EARLY = 65_536;

/**
 * Applies the CANCEL control messages by which callers abort their requests.
 *
 * When the link that carries a request is backed up, the caller repeats the cancel on a side link,
 * an extra socket on which no requests are queued. A cancel can therefore arrive before its
 * request. Such an early cancel is remembered, so that the request is dropped when it arrives.
 */
export class Cancels {
  /** The deadline of each request that was cancelled early, keyed by peer, incarnation and id. */
  readonly #early = new Map<string, number>();
  readonly #indexRunning: () => void;

  /** `indexRunning` enters the requests whose handlers are running into their peers' `cancellable` maps. */
  constructor(indexRunning: () => void) {
    this.#indexRunning = indexRunning;
  }

  /**
   * Aborts these requests, and remembers the cancel of each request that is not found.
   * `incarnation` identifies the caller's process, so that a restarted peer's ids are not confused
   * with old ids.
   */
  apply(
    source: InboundPeer,
    incarnation: string,
    aborted: readonly AbortedRequest[],
    now: number,
  ): void {
    for (const { id, timeLeftMs } of aborted) {
      // Cancelling a waiting request can start the next handler, so this is done before each lookup.
      this.#indexRunning();
      const request = source.cancellable.get(id);
      if (request?.incarnation === incarnation) request.cancel(now);
      else {
        this.#early.set(`${source.address} ${incarnation} ${id}`, now + timeLeftMs);
        source.cancelsUntil = Math.max(source.cancelsUntil, now + timeLeftMs);
      }
    }
    for (const [key, until] of this.#early) {
      if (until > now && this.#early.size <= MAX_EARLY) break;
      this.#early.delete(key);
    }
  }

  /** Whether the cancel of a request that has just arrived came before the request itself. */
  wasCancelledEarly(
    source: InboundPeer,
    incarnation: string | undefined,
    id: MessageId,
    now: number,
  ): boolean {
    return now < source.cancelsUntil &&
      now < (this.#early.get(`${source.address} ${incarnation} ${id}`) ?? now);
  }
}
