import type { MessageId } from "../message/message.ts";
import type { AbortedRequest } from "../wire/control_message.ts";
import type { InboundPeer } from "./inbound_peer.ts";

/** The most cancels that wait for requests that they have overtaken. The oldest makes way. */
const MAX_EARLY = 65_536;

/** Applies callers' cancels. One that took a side connection may come before its request does. */
export class Cancels {
  /** When each early cancel's request expires. */
  readonly #early = new Map<string, number>();

  /** Aborts the handlers of these requests. If a request has not arrived yet, its abort is remembered. */
  apply(
    source: InboundPeer,
    incarnation: string,
    aborted: readonly AbortedRequest[],
    now: number,
  ): void {
    for (const { id, timeLeftMs } of aborted) {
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

  /** Whether a request that has just arrived was cancelled before. */
  overtook(
    source: InboundPeer,
    incarnation: string | undefined,
    id: MessageId,
    now: number,
  ): boolean {
    return now < source.cancelsUntil &&
      now < (this.#early.get(`${source.address} ${incarnation} ${id}`) ?? now);
  }
}
