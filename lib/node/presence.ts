import type { Clock } from "../base/clock.ts";
import { type Endpoint, isClient } from "../base/endpoint.ts";
import type { Timers } from "../base/timers.ts";
import type { Events, ServiceEvents } from "./events.ts";
import type { LocalNode } from "./local_node.ts";
import type { Peers } from "./peers.ts";
import { idleBeatMs, type Settings } from "./settings.ts";

/** It is one of the shared parts, so it names those that it uses by their types. */
interface Surroundings {
  readonly settings: Settings;
  readonly clock: Clock;
  readonly timers: Timers;
  readonly local: LocalNode;
  readonly peers: Peers;
  readonly events: Events;
}

/** A connection, as far as it shows that its peer is there. */
export interface Contact {
  readonly peer: Endpoint;
  readonly heardAt: number;
  readonly held: boolean;
  doubted: boolean;
  /** Unset unless the connection is duplex. */
  readonly incarnation: string | undefined;
}

/** Turns what connections find into `peerUp` and `peerDown`, which alternate for each address. */
export class Presence {
  readonly #parts: Surroundings;

  constructor(parts: Surroundings) {
    this.#parts = parts;
    parts.peers.onEvicted = (peer) => parts.events.emit("peerDown", { peer, reason: "lost" });
  }

  /** Whether the application wants to hear, so that it is worth dialling to find out. */
  get watched(): boolean {
    const { events, local } = this.#parts;
    return !local.stopping && (events.has("peerUp") || events.has("peerDown"));
  }

  onOpen(link: Contact): void {
    const { peer, incarnation } = link;
    link.doubted = false;
    const known = this.#parts.peers.get(peer)?.up?.incarnation;
    if (known !== undefined && incarnation !== undefined && known !== incarnation) {
      this.#down(peer, "restarted");
    }
    this.#parts.peers.update(peer, (record) => {
      record.links.add(link);
      if (record.up === undefined) this.#parts.events.emit("peerUp", { peer });
      record.up = { incarnation };
    });
  }

  /** `cut` says that it was not closed on purpose. */
  onClose(link: Contact, cut: boolean): void {
    const { peers, timers, settings, local } = this.#parts;
    const { peer } = link;
    peers.update(peer, ({ links }) => links.delete(link));
    const up = peers.get(peer)?.up;
    // A client that has hung up cannot be dialled to find out.
    const client = isClient(peer);
    if (local.stopping || link.incarnation === undefined || !client && !(up && cut)) return;
    timers.after(settings.timeouts.connectMs, () => {
      if (local.stopping) return;
      if (up && peers.get(peer)?.up === up) this.onUnreachable(peer);
      if (!client || peers.get(peer)?.up) return;
      // It does not come back under its name once it has ended, so its rows would only pile up.
      peers.forget(peer, "inbound");
      if (peers.get(peer)?.sides.replies?.flushed) peers.forget(peer, "replies");
    });
  }

  onGoodbye({ peer, incarnation }: Contact): void {
    if (this.#parts.peers.get(peer)?.up?.incarnation === incarnation) this.#down(peer, "left");
  }

  /** A dial has failed, or a connection has gone silent. Another connection may know better. */
  onUnreachable(peer: Endpoint): void {
    const { peers, clock, settings: { timeouts } } = this.#parts;
    const since = clock.now() - idleBeatMs(timeouts) - timeouts.probeMs / 2;
    if ([...peers.get(peer)?.links ?? []].some(({ heardAt }) => heardAt > since)) return;
    if (peers.get(peer)?.up === undefined) return;
    for (const link of peers.get(peer)!.links) link.doubted = true;
    this.#down(peer, "lost");
  }

  #down(peer: Endpoint, reason: ServiceEvents["peerDown"]["reason"]): void {
    const { peers, events } = this.#parts;
    if (peers.get(peer)?.up === undefined) return;
    peers.update(peer, (record) => record.up = undefined);
    events.emit("peerDown", { peer, reason });
  }
}
