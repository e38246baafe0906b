import { type Endpoint, isClient } from "../base/endpoint.ts";
import type { Uses } from "./parts.ts";
import { idleBeatMs } from "./settings.ts";

type Needs = Uses<"settings" | "clock" | "timers" | "local" | "peers" | "events">;

/**
 * Whether a peer can be reached.
 *
 * - `unknown`: nothing has been tried.
 * - `up`: the last that was heard of it was good.
 * - `doubted`: its last link was cut, and no dial has ended since.
 * - `undialable`: dials to it fail, but it has been heard lately.
 * - `lost`: it cannot be reached.
 * - `left`: it has said goodbye.
 */
export type PeerState = "unknown" | "up" | "doubted" | "undialable" | "lost" | "left";

/** What a link or a dial has found. `vanished` is a failure with no sign of life beside it. */
export type Finding = "reached" | "cut" | "dialFailed" | "vanished" | "goodbye" | "restarted";

const ENDINGS = { vanished: "lost", goodbye: "left", restarted: "unknown" } as const;

/** Where each finding leads. One that is not listed changes nothing. */
export const PEER_STATES: Record<PeerState, { readonly [F in Finding]?: PeerState }> = {
  unknown: { reached: "up", vanished: "lost", goodbye: "left" },
  up: { cut: "doubted", dialFailed: "undialable", ...ENDINGS },
  doubted: { reached: "up", ...ENDINGS },
  undialable: { reached: "up", ...ENDINGS },
  lost: { reached: "up" },
  left: { reached: "up" },
};

/** Whether the last event of a peer in this state was `peerUp`. */
export function isUp(state: PeerState | undefined): boolean {
  return state === "up" || state === "doubted" || state === "undialable";
}

/** Stands for the incarnation of an address that leads to several processes at once. */
export const SEVERAL = "several";

/** A peer whose link was cut has this long to dial again, before it is dialled. */
const PEER_FIRST_MS = 500;

/** A link, as far as it shows that its peer is there. */
export interface Contact {
  readonly peer: Endpoint;
  readonly dialled: boolean;
  /** Unset unless it is duplex. */
  readonly incarnation: string | undefined;
  readonly heardAt: number;
  readonly readPaused: boolean;
  readonly ended: boolean;
  readonly closed: boolean;
  answers(): Promise<boolean>;
}

/** Whether the process at the other end of any of these links answers from now on. */
export function anyAnswers(links: readonly Contact[]): Promise<boolean> {
  const answers = links.map(async (link) => await link.answers() || Promise.reject());
  return Promise.any(answers).catch(() => false);
}

/** Keeps each peer's state, which only `#move` changes. `peerUp` and `peerDown` follow from it. */
export class Reachability {
  /** Told of a peer that is up again, and of one that a dial could tell more about. */
  onUp: (peer: Endpoint) => void = () => {};
  onMissing: (peer: Endpoint) => void = () => {};
  readonly #parts: Needs;

  constructor(parts: Needs) {
    this.#parts = parts;
    parts.peers.onEvicted = ({ address: peer, state }) =>
      isUp(state) && parts.events.emit("peerDown", { peer, reason: "lost" });
  }

  /** Whether a message for the peer has nothing to hope for from the next dial. */
  isDown(peer: Endpoint): boolean {
    const state = this.#stateOf(peer);
    return state === "undialable" || state === "lost" || state === "left";
  }

  /** Whether the peer is to be dialled with nothing to send, since the application wants to hear. */
  isMissed(peer: Endpoint): boolean {
    const { events, local } = this.#parts;
    return (this.isDown(peer) || this.#stateOf(peer) === "doubted") && !local.stopping &&
      (events.has("peerUp") || events.has("peerDown"));
  }

  /** Has a peer dialled until it is up again, if the application wants to hear of that. */
  seek(peer: Endpoint): void {
    if (!isClient(peer) && this.isMissed(peer)) this.onMissing(peer);
  }

  /**
   * Takes a link that has been admitted. Another incarnation is a restart, unless the one before it
   * still answers. A session that has ended its links has asked already.
   */
  async onOpen(link: Contact): Promise<void> {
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
      if (record.incarnation === known) this.#move(peer, "restarted");
    }
    if (record.incarnation !== SEVERAL) record.incarnation = incarnation;
    this.#move(peer, "reached");
  }

  /** Two processes have answered at the address together, as they do behind a load balancer. */
  onSeveral(peer: Endpoint): void {
    this.#parts.peers.update(peer, (record) => record.incarnation = SEVERAL);
  }

  /** Brings back a peer that was given up for lost while this link stayed open. */
  onHeard(link: Contact): void {
    const record = this.#parts.peers.get(link.peer);
    if (record?.state === "lost" && record.links.has(link)) this.onOpen(link);
  }

  /** A link that was overdue has answered after all. */
  onRecovered({ peer }: Contact): void {
    if (this.#stateOf(peer) === "undialable") this.#move(peer, "reached");
  }

  /** `cut` says that it was not closed on purpose. A client that has hung up is doubted either way. */
  onClose(link: Contact, cut: boolean): void {
    const { peers, timers, settings, local } = this.#parts;
    const { peer } = link;
    const client = isClient(peer);
    peers.update(peer, ({ links }) => links.delete(link));
    if (local.stopping || link.incarnation === undefined || !cut && !client) return;
    if (peers.get(peer)?.links.size) return;
    this.#move(peer, "cut");
    timers.after(PEER_FIRST_MS, () => this.#stateOf(peer) === "doubted" && this.seek(peer));
    timers.after(settings.timeouts.connectMs, () => {
      if (local.stopping || this.#stateOf(peer) === "up" || peers.get(peer)?.links.size) return;
      this.#move(peer, "vanished");
      if (!client) return;
      // It does not come back under its name once it has ended, so its rows would only pile up.
      peers.forget(peer, "inbound");
      if (peers.get(peer)?.parts.replies?.flushed) peers.forget(peer, "replies");
    });
  }

  /** Takes a goodbye, unless the address has another process by now. */
  onGoodbye({ peer, incarnation }: Pick<Contact, "peer" | "incarnation">): void {
    const { incarnation: known = incarnation, links = [] } = this.#parts.peers.get(peer) ?? {};
    const last = known === SEVERAL && [...links].every((link) => link.incarnation === incarnation);
    if (last || known === incarnation) this.#move(peer, "goodbye");
  }

  /** A dial has failed. With `spare`, it was made to check on a link that is still open. */
  onDialFailed(peer: Endpoint, spare: boolean): void {
    const heard = spare || this.#isHeard(peer);
    this.#move(peer, heard && isUp(this.#stateOf(peer)) ? "dialFailed" : "vanished");
  }

  /** A link has gone silent. Another may know better. */
  onSilence(peer: Endpoint): void {
    if (!this.#isHeard(peer) && isUp(this.#stateOf(peer))) this.#move(peer, "vanished");
  }

  #move(peer: Endpoint, finding: Finding): void {
    const { peers, events } = this.#parts;
    const before = this.#stateOf(peer);
    const state = PEER_STATES[before][finding];
    if (state === undefined) return;
    peers.update(peer, (record) => record.state = state);
    if (isUp(state) && !isUp(before)) events.emit("peerUp", { peer });
    if (isUp(before) && !isUp(state)) {
      const reason = state === "lost" || state === "left" ? state : "restarted";
      events.emit("peerDown", { peer, reason });
      if (peers.get(peer)?.duplex) this.seek(peer);
    }
    if (state === "up" && before !== "doubted") this.onUp(peer);
  }

  #stateOf(peer: Endpoint): PeerState {
    return this.#parts.peers.get(peer)?.state ?? "unknown";
  }

  #isHeard(peer: Endpoint): boolean {
    const { peers, clock, settings: { timeouts } } = this.#parts;
    const since = clock.now() - idleBeatMs(timeouts) - timeouts.probeMs / 2;
    return [...peers.get(peer)?.links ?? []].some(({ heardAt }) => heardAt > since);
  }
}
