import type { MessageId } from "../message/message.ts";
import type { InboundPeer } from "./inbound_peer.ts";

/** The most cancels that wait for requests that they have overtaken. The oldest makes way. */
const MAX_EARLY = 65_536;

/** Applies callers' cancels. One that took a side connection may come before its request does. */
export class Cancels {
  /** When each early cancel's request expires. */
  readonly #early = new Map<string, number>();

  /** `values` has an id and a time left for each request. */
  apply(source: InboundPeer, incarnation: string, values: readonly number[], now: number): void {
    for (let i = 0; i < values.length; i += 2) {
      const request = source.cancellable.get(values[i]);
      if (request?.incarnation === incarnation) request.cancel(now);
      else {
        this.#early.set(`${source.address} ${incarnation} ${values[i]}`, now + values[i + 1]);
        source.cancelsUntil = Math.max(source.cancelsUntil, now + values[i + 1]);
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
