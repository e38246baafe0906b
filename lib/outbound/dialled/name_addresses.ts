import { type Endpoint, isIp, splitEndpoint } from "../../base/endpoint.ts";
import type { Timer } from "../../base/timers.ts";
import { type Answer, resolvePeer } from "../../connect/dial.ts";
import type { OutboundPeer } from "./outbound_peer.ts";

/** How often the host name of a peer that is in use is resolved again. */
const NAME_CHECK_MS = 10_000;

/**
 * For a peer that is addressed by host name, decides which of the name's IP addresses to dial
 * first. It also resolves the name periodically, and moves traffic off an address that the name no
 * longer resolves to.
 */
export class NameAddresses {
  readonly #peer: OutboundPeer;
  /** The address in use. It is dialled first, so that a new link reaches the same process. */
  #preferred: Endpoint | undefined;
  /** The address that most recently failed or announced a shutdown. It is dialled last. */
  #deprioritized: Endpoint | undefined;
  #check: Timer | undefined;

  constructor(peer: OutboundPeer) {
    this.#peer = peer;
  }

  /** The sort key for dialling. An address with a lower rank is dialled first. */
  readonly rank = (address: Endpoint): number =>
    address === this.#deprioritized ? 1 : address === this.#preferred ? -1 : 0;

  deprioritize(address: Endpoint): void {
    this.#deprioritized = address;
  }

  /** Records the address at which a link for messages has opened. */
  onOpen({ address }: Answer): void {
    this.#preferred = address;
    if (this.#deprioritized === address) this.#deprioritized = undefined;
    this.#check ??= this.#checkLater();
  }

  #checkLater(): Timer | undefined {
    const { address, parts: { timers, peers, clock, local } } = this.#peer;
    if (isIp(splitEndpoint(peers.get(address)?.redirect ?? address).hostname)) return undefined;
    const since = clock.now();
    return timers.after(NAME_CHECK_MS, () => {
      const open = !local.stopping && this.#peer.connections.some(({ writer }) => writer);
      this.#check = open ? this.#checkLater() : undefined;
      if (open && this.#peer.lastUsedAt >= since) this.#follow();
    });
  }

  /**
   * Resolves the name, and replaces each session whose address is no longer among the results. If
   * the lookup fails, nothing changes.
   */
  async #follow(): Promise<void> {
    const { parts, address, redial } = this.#peer;
    const found = await resolvePeer(parts, address).catch(() => {});
    for (const session of this.#peer.sessions) {
      if (found && session.process && !found.includes(session.process.address)) session.handOver();
    }
    redial.run();
  }
}
