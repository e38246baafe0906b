import { type Endpoint, isIp, splitEndpoint } from "../../base/endpoint.ts";
import type { Timer } from "../../base/timers.ts";
import { type Answer, resolvePeer } from "../../connect/dial.ts";
import type { OutboundPeer } from "./outbound_peer.ts";

/** How often the name of a peer that is in use is looked up again. */
const NAME_CHECK_MS = 10_000;

/** Chooses among the addresses of a peer's name, and follows the name when it moves. */
export class NameAddresses {
  readonly #peer: OutboundPeer;
  /** The address in use, so that a new link reaches the same process, and one that has let it down. */
  #preferred: Endpoint | undefined;
  #shunned: Endpoint | undefined;
  #check: Timer | undefined;

  constructor(peer: OutboundPeer) {
    this.#peer = peer;
  }

  /** Lower addresses are dialled first. */
  readonly rank = (address: Endpoint): number =>
    address === this.#shunned ? 1 : address === this.#preferred ? -1 : 0;

  shun(address: Endpoint): void {
    this.#shunned = address;
  }

  /** A link for messages has opened. */
  onOpen({ address }: Answer): void {
    this.#preferred = address;
    if (this.#shunned === address) this.#shunned = undefined;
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

  /** Starts a new session in place of one whose address the name has lost. A failed lookup is no move. */
  async #follow(): Promise<void> {
    const { parts, address, redial } = this.#peer;
    const found = await resolvePeer(parts, address).catch(() => {});
    for (const session of this.#peer.sessions) {
      if (found && session.process && !found.includes(session.process.address)) session.handOver();
    }
    redial.run();
  }
}
