import { invalid } from "../base/check.ts";
import {
  type Endpoint,
  type EndpointLike,
  isIp,
  splitEndpoint,
  toDialable,
} from "../base/endpoint.ts";
import { messageOf } from "../base/text.ts";
import { PeerGroup } from "../group/peer_group.ts";
import type { MessagingService } from "../service/messaging_service.ts";

/** Checks the `seeds` option, and returns its addresses in canonical form. */
export function checkSeeds(seeds: Iterable<EndpointLike>): Endpoint[] {
  if (typeof seeds !== "object" || seeds === null || !(Symbol.iterator in seeds)) {
    invalid("seeds", 'a list of addresses, such as ["10.0.0.1:7000"]', seeds);
  }
  const addresses = Array.from(seeds, (seed) => {
    try {
      return toDialable(seed);
    } catch (cause) {
      throw new TypeError(`A seed is not valid: ${messageOf(cause)}`, { cause });
    }
  });
  return [...new Set(addresses)];
}

/**
 * The seeds, which are the members that a service contacts to find its cluster. A seed that is
 * given as a host name stands for all the addresses of that name.
 */
export class Seeds {
  readonly #fixed: Endpoint[] = [];
  /**
   * A peer group for each seed that is a host name. The group keeps resolving the name, and with
   * TLS requires a certificate for that name from each of its addresses.
   */
  readonly #named = new Map<Endpoint, PeerGroup>();

  constructor(service: MessagingService, seeds: readonly Endpoint[]) {
    for (const seed of seeds) {
      if (isIp(splitEndpoint(seed).hostname)) this.#fixed.push(seed);
      else this.#named.set(seed, new PeerGroup(service, { name: seed }));
    }
  }

  get addresses(): Endpoint[] {
    const found = [...this.#named.values()].flatMap(({ peers }) => peers);
    return [...new Set([...this.#fixed, ...found])];
  }

  /** The seeds whose host names have not resolved to any address. */
  get unresolved(): Endpoint[] {
    return [...this.#named].filter(([, { peers }]) => peers.length === 0).map(([name]) => name);
  }

  close(): void {
    for (const group of this.#named.values()) group[Symbol.dispose]();
  }
}
