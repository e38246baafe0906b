import type { Timer } from "../base/timers.ts";
import type { Uses } from "../node/parts.ts";
import { Refused } from "./admission.ts";

type Needs = Uses<"settings" | "timers">;

/**
 * How long a socket that has been chosen for eviction is given to send the handshake message that
 * says who the dialler is. A real peer normally does so within this time, and is then not evicted.
 */
const EVICTION_DELAY_MS = 400;

/**
 * Enforces `limits.maxPendingHandshakes` on accepted sockets, in such a way that neither sockets
 * that send nothing nor a burst of real peers can lock other peers out.
 *
 * A socket has "identified itself" once its handshake has delivered the dialler's claimed address
 * or, on a duplex socket, the dialler's hello (the message that describes the node). Past the
 * limit, each new socket schedules the eviction of the oldest socket that has not yet identified
 * itself. A socket that has identified itself is not evicted, and queues for the application's
 * `authenticate`. Each socket is represented by the controller that aborts its handshake.
 */
export class PendingHandshakes {
  readonly #parts: Needs;
  /** The sockets that have not identified themselves and are not being evicted, oldest first. */
  readonly #unidentified = new Set<AbortController>();
  /** The sockets whose eviction is scheduled, each with its timer. */
  readonly #evicting = new Map<AbortController, Timer>();
  /** The sockets that are queued for `authenticate`, oldest first. */
  readonly #waiting = new Map<AbortController, () => void>();
  /** The sockets for which `authenticate` has been started. */
  readonly #authenticating = new Set<AbortController>();

  constructor(parts: Needs) {
    this.#parts = parts;
  }

  /**
   * Registers a newly accepted socket. `connections` is the number of established connections. The
   * returned controller is aborted if the socket must be closed.
   */
  add(connections: number): AbortController {
    const { timers, settings: { limits } } = this.#parts;
    const notEvicting = this.#unidentified.size + this.#waiting.size + this.#authenticating.size;
    const [oldest] = this.#unidentified;
    if (oldest !== undefined && notEvicting >= limits.maxPendingHandshakes) {
      this.#unidentified.delete(oldest);
      this.#evicting.set(oldest, timers.after(EVICTION_DELAY_MS, () => this.#evict(oldest)));
    }
    const handshake = new AbortController();
    this.#unidentified.add(handshake);
    // Handshakes beyond the limit may use the unused part of `maxConnections`. When that is used up
    // too, a socket is evicted at once.
    const all = this.#unidentified.size + this.#evicting.size + this.#waiting.size +
      this.#authenticating.size;
    if (all > limits.maxPendingHandshakes + Math.max(0, limits.maxConnections - connections)) {
      const [first = handshake] = this.#evicting.keys();
      this.#evict(first);
    }
    return handshake;
  }

  /**
   * Marks a socket as identified, and resolves when `authenticate` may be called for it. The
   * promise never resolves if the handshake has ended by then.
   */
  waitToAuthenticate(handshake: AbortController): Promise<void> {
    return new Promise((resolve) => {
      if (!this.#unidentified.delete(handshake) && !this.#cancelEviction(handshake)) return;
      this.#waiting.set(handshake, resolve);
      this.#admitNext();
    });
  }

  /** Unregisters a socket whose handshake has succeeded or failed. */
  end(handshake: AbortController): void {
    this.#cancelEviction(handshake);
    for (const set of [this.#unidentified, this.#waiting, this.#authenticating]) {
      set.delete(handshake);
    }
    this.#admitNext();
  }

  close(): void {
    const all = [this.#unidentified, this.#evicting, this.#waiting, this.#authenticating]
      .flatMap((set) => [...set.keys()]);
    this.#waiting.clear();
    for (const handshake of all) handshake.abort();
  }

  #cancelEviction(handshake: AbortController): boolean {
    this.#parts.timers.cancel(this.#evicting.get(handshake));
    return this.#evicting.delete(handshake);
  }

  #evict(handshake: AbortController): void {
    this.end(handshake);
    handshake.abort(new Refused("limit", "limits.maxPendingHandshakes other sockets are waiting"));
  }

  /**
   * Lets one queued socket start `authenticate`, if the limit allows. The newest goes first, since
   * the dialler of the oldest is the most likely to time out before the handshake completes.
   */
  #admitNext(): void {
    if (this.#authenticating.size >= this.#parts.settings.limits.maxPendingHandshakes) return;
    const handshake = [...this.#waiting.keys()].pop();
    if (handshake === undefined) return;
    this.#waiting.get(handshake)!();
    this.#waiting.delete(handshake);
    this.#authenticating.add(handshake);
  }
}
