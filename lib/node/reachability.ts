// Tracks whether each peer can be reached, and emits `peerUp` and `peerDown`. The evidence comes
// from dials and from links, which are sockets that have completed a handshake. An incarnation is
// the random id of one running service, so a new incarnation at an address usually means a restart.

import { type Endpoint, isClient } from "../base/endpoint.ts";
import type { Uses } from "./parts.ts";
import { idleBeatMs } from "./settings.ts";

type Needs = Uses<"settings" | "clock" | "timers" | "local" | "peers" | "events">;

/**
 * Whether a peer can be reached.
 *
 * - `unknown`: there is no evidence yet.
 * - `up`: the latest evidence is that the peer is reachable.
 * - `suspect`: its last link broke, and no dial has succeeded or failed since.
 * - `undialable`: dials to it fail, but data has recently arrived from it.
 * - `lost`: it cannot be reached.
 * - `left`: it has announced that it is shutting down.
 */
export type PeerState = "unknown" | "up" | "suspect" | "undialable" | "lost" | "left";

/**
 * The evidence that changes a peer's state.
 *
 * - `reached`: a link has opened, or has started to answer again.
 * - `cut`: the peer's last link broke.
 * - `dialFailed`: a dial failed, but the peer still seems to be alive.
 * - `vanished`: a dial or a link failed, and nothing else shows that the peer is alive.
 * - `goodbye`: the peer announced that it is shutting down.
 * - `restarted`: a different process now answers at the address.
 */
export type Finding = "reached" | "cut" | "dialFailed" | "vanished" | "goodbye" | "restarted";

const DOWN_TRANSITIONS = { vanished: "lost", goodbye: "left", restarted: "unknown" } as const;

/**
 * The transitions: for each state, the next state after each finding. A finding that is not listed
 * leaves the state unchanged.
 */
export const PEER_STATES: Record<PeerState, { readonly [F in Finding]?: PeerState }> = {
  unknown: { reached: "up", vanished: "lost", goodbye: "left" },
  up: { cut: "suspect", dialFailed: "undialable", ...DOWN_TRANSITIONS },
  suspect: { reached: "up", ...DOWN_TRANSITIONS },
  undialable: { reached: "up", ...DOWN_TRANSITIONS },
  lost: { reached: "up" },
  left: { reached: "up" },
};

/**
 * Whether the application regards a peer in this state as up, because its last event was `peerUp`.
 */
export function isUp(state: PeerState | undefined): boolean {
  return state === "up" || state === "suspect" || state === "undialable";
}

/**
 * Stored in place of an incarnation when an address leads to several processes at once, as a load
 * balancer's does.
 */
export const SEVERAL = "several";

/**
 * After a peer's last link breaks, this node waits this long for the peer to dial again, before
 * dialling it to check whether it is up.
 */
const WAIT_FOR_PEER_DIAL_MS = 500;

/** The members of a `Link` that this file uses. */
export interface LinkStatus {
  readonly peer: Endpoint;
  /** Whether this node dialled the link, as opposed to accepting it. */
  readonly dialled: boolean;
  /**
   * The peer's incarnation. It is known only on a duplex link, where both ends run this library.
   */
  readonly incarnation: string | undefined;
  /** When data last arrived on the link. */
  readonly heardAt: number;
  readonly readPaused: boolean;
  readonly ended: boolean;
  readonly closed: boolean;
  /** Resolves to whether the process at the other end still responds on this link. */
  answers(): Promise<boolean>;
}

/**
 * Resolves to true as soon as the peer responds on any of these links, and to false if it responds
 * on none.
 */
export function anyAnswers(links: readonly LinkStatus[]): Promise<boolean> {
  const answers = links.map(async (link) => await link.answers() || Promise.reject());
  return Promise.any(answers).catch(() => false);
}

/**
 * The state machine of each peer. Only `#transition` changes a state, and it emits `peerUp` and
 * `peerDown` accordingly.
 */
export class Reachability {
  /** Called when a peer's state becomes `up`, from any state except `suspect`. */
  onUp: (peer: Endpoint) => void = () => {};
  /** Called to request a dial whose only purpose is to find out whether a peer is up. */
  onDialWanted: (peer: Endpoint) => void = () => {};
  readonly #parts: Needs;

  constructor(parts: Needs) {
    this.#parts = parts;
    parts.peers.onEvicted = ({ address: peer, state }) =>
      isUp(state) && parts.events.emit("peerDown", { peer, reason: "lost" });
  }

  /**
   * Whether the peer is known not to accept dials at present, so that the next dial will probably
   * fail too.
   */
  isDown(peer: Endpoint): boolean {
    const state = this.#stateOf(peer);
    return state === "undialable" || state === "lost" || state === "left";
  }

  /**
   * Whether to keep dialling the peer even with nothing to send. That is so if the peer is down or
   * suspect, and the application listens for `peerUp` or `peerDown`.
   */
  shouldKeepDialling(peer: Endpoint): boolean {
    const { events, local } = this.#parts;
    return (this.isDown(peer) || this.#stateOf(peer) === "suspect") && !local.stopping &&
      (events.has("peerUp") || events.has("peerDown"));
  }

  /**
   * Starts dialling a peer until it is up again, if {@link shouldKeepDialling} returns true. A
   * client (a peer that does not listen) is never dialled.
   */
  dialUntilUp(peer: Endpoint): void {
    if (!isClient(peer) && this.shouldKeepDialling(peer)) this.onDialWanted(peer);
  }

  /**
   * Records a link that has completed its handshake, and marks the peer as up. If the link's
   * incarnation differs from the known one, the peer has restarted, unless the known incarnation
   * still responds on an older link. In that case the address leads to several processes.
   *
   * An older link that this node dialled and has since ended is not tested, because the sending
   * code (`Session`) has already tested it.
   */
  async onOpen(link: LinkStatus): Promise<void> {
    const { peers } = this.#parts;
    const { peer, incarnation } = link;
    peers.update(peer, ({ links }) => links.add(link));
    const record = peers.get(peer)!;
    const known = isUp(record.state) ? record.incarnation : undefined;
    record.duplex = incarnation !== undefined;
    if (known && incarnation && known !== incarnation && known !== SEVERAL) {
      const earlier = [...record.links].filter((other) =>
        other.incarnation === known && !(other.dialled && other.ended)
      );
      if (earlier.length > 0 && await anyAnswers(earlier)) return this.onSeveral(peer);
      if (link.closed) return;
      if (record.incarnation === known) this.#transition(peer, "restarted");
    }
    if (record.incarnation !== SEVERAL) record.incarnation = incarnation;
    this.#transition(peer, "reached");
  }

  /**
   * Records that two processes have answered at this address at the same time, as happens behind a
   * load balancer.
   */
  onSeveral(peer: Endpoint): void {
    this.#parts.peers.update(peer, (record) => record.incarnation = SEVERAL);
  }

  /**
   * Called when data arrives on a link. If the peer was marked as lost while this link stayed open,
   * the peer is up again.
   */
  onHeard(link: LinkStatus): void {
    const record = this.#parts.peers.get(link.peer);
    if (record?.state === "lost" && record.links.has(link)) this.onOpen(link);
  }

  /**
   * Called when a link that had been silent (had received nothing) for too long receives data
   * again.
   */
  onRecovered({ peer }: LinkStatus): void {
    if (this.#stateOf(peer) === "undialable") this.#transition(peer, "reached");
  }

  /**
   * Called when a link has closed. `cut` is true if it was not closed on purpose. If the peer's
   * last link was duplex and was cut, the peer becomes `suspect`, and then `lost` unless a link
   * opens within `connectMs`. For a client, which cannot be dialled, the same happens even if the
   * link was closed on purpose.
   */
  onClose(link: LinkStatus, cut: boolean): void {
    const { peers, timers, settings, local } = this.#parts;
    const { peer } = link;
    const client = isClient(peer);
    peers.update(peer, ({ links }) => links.delete(link));
    if (local.stopping || link.incarnation === undefined || !cut && !client) return;
    if (peers.get(peer)?.links.size) return;
    this.#transition(peer, "cut");
    timers.after(
      WAIT_FOR_PEER_DIAL_MS,
      () => this.#stateOf(peer) === "suspect" && this.dialUntilUp(peer),
    );
    timers.after(settings.timeouts.connectMs, () => {
      if (local.stopping || this.#stateOf(peer) === "up" || peers.get(peer)?.links.size) return;
      this.#transition(peer, "vanished");
      if (!client) return;
      // A client that has exited never returns under the same name, so free its state now instead
      // of letting it pile up.
      peers.forget(peer, "inbound");
      if (peers.get(peer)?.sections.replies?.flushed) peers.forget(peer, "replies");
    });
  }

  /**
   * Called when a peer announces that it is shutting down. The announcement is ignored if another
   * process is now at that address.
   */
  onGoodbye({ peer, incarnation }: Pick<LinkStatus, "peer" | "incarnation">): void {
    const { incarnation: known = incarnation, links = [] } = this.#parts.peers.get(peer) ?? {};
    const last = known === SEVERAL && [...links].every((link) => link.incarnation === incarnation);
    if (last || known === incarnation) this.#transition(peer, "goodbye");
  }

  /**
   * Called when a dial has failed. `wasCheck` is true if the dial was made only to check on a link
   * that is still open.
   */
  onDialFailed(peer: Endpoint, wasCheck: boolean): void {
    const seemsAlive = wasCheck || this.#hasRecentData(peer);
    this.#transition(peer, seemsAlive && isUp(this.#stateOf(peer)) ? "dialFailed" : "vanished");
  }

  /**
   * Called when a link has been silent for too long. The peer is lost, unless data has recently
   * arrived on another link.
   */
  onSilence(peer: Endpoint): void {
    if (!this.#hasRecentData(peer) && isUp(this.#stateOf(peer))) this.#transition(peer, "vanished");
  }

  #transition(peer: Endpoint, finding: Finding): void {
    const { peers, events } = this.#parts;
    const before = this.#stateOf(peer);
    const state = PEER_STATES[before][finding];
    if (state === undefined) return;
    peers.update(peer, (record) => record.state = state);
    if (isUp(state) && !isUp(before)) events.emit("peerUp", { peer });
    if (isUp(before) && !isUp(state)) {
      const reason = state === "lost" || state === "left" ? state : "restarted";
      events.emit("peerDown", { peer, reason });
      if (peers.get(peer)?.duplex) this.dialUntilUp(peer);
    }
    if (state === "up" && before !== "suspect") this.onUp(peer);
  }

  #stateOf(peer: Endpoint): PeerState {
    return this.#parts.peers.get(peer)?.state ?? "unknown";
  }

  /**
   * Whether any link with the peer has received data within one heartbeat period, plus a margin of
   * half of `probeMs`.
   */
  #hasRecentData(peer: Endpoint): boolean {
    const { peers, clock, settings: { timeouts } } = this.#parts;
    const since = clock.now() - idleBeatMs(timeouts) - timeouts.probeMs / 2;
    return [...peers.get(peer)?.links ?? []].some(({ heardAt }) => heardAt > since);
  }
}
