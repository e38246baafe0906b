import type { Timer } from "../base/timers.ts";
import type { Uses } from "../node/parts.ts";
import { Refused } from "./admission.ts";

type Needs = Uses<"settings" | "timers">;

/** How long a socket that must make way has left in which to say who it is. */
const GRACE_MS = 400;

/**
 * Holds accepted sockets to `limits.maxPendingHandshakes`, so that neither silent sockets nor a herd
 * of real peers shuts anyone out. Past the limit, each new socket has the oldest one that this node
 * still waits for make way. Those that have said who they are stay, and wait for `authenticate`.
 */
export class PendingHandshakes {
  readonly #parts: Needs;
  /** The sockets that have yet to say who they are, oldest first, and those of them that must make way. */
  readonly #unknown = new Set<AbortController>();
  readonly #leaving = new Map<AbortController, Timer>();
  /** The sockets that wait for `authenticate`, oldest first, and those that are in it. */
  readonly #waiting = new Map<AbortController, () => void>();
  readonly #admitting = new Set<AbortController>();

  constructor(parts: Needs) {
    this.#parts = parts;
  }

  /** Adds a socket to a node that has `connections` open. The result aborts if it must close. */
  add(connections: number): AbortController {
    const { timers, settings: { limits } } = this.#parts;
    const staying = this.#unknown.size + this.#waiting.size + this.#admitting.size;
    const [oldest] = this.#unknown;
    if (oldest !== undefined && staying >= limits.maxPendingHandshakes) {
      this.#unknown.delete(oldest);
      this.#leaving.set(oldest, timers.after(GRACE_MS, () => this.#evict(oldest)));
    }
    const handshake = new AbortController();
    this.#unknown.add(handshake);
    // What passes the limit borrows the places of connections.
    const all = this.#unknown.size + this.#leaving.size + this.#waiting.size + this.#admitting.size;
    if (all > limits.maxPendingHandshakes + Math.max(0, limits.maxConnections - connections)) {
      const [first = handshake] = this.#leaving.keys();
      this.#evict(first);
    }
    return handshake;
  }

  /** Resolves when a socket that has said who it is may be checked. It never does for one that has ended. */
  turnToAuthenticate(handshake: AbortController): Promise<void> {
    return new Promise((resolve) => {
      if (!this.#unknown.delete(handshake) && !this.#reprieve(handshake)) return;
      this.#waiting.set(handshake, resolve);
      this.#admitNext();
    });
  }

  end(handshake: AbortController): void {
    this.#reprieve(handshake);
    for (const set of [this.#unknown, this.#waiting, this.#admitting]) set.delete(handshake);
    this.#admitNext();
  }

  close(): void {
    const all = [this.#unknown, this.#leaving, this.#waiting, this.#admitting]
      .flatMap((set) => [...set.keys()]);
    this.#waiting.clear();
    for (const handshake of all) handshake.abort();
  }

  #reprieve(handshake: AbortController): boolean {
    this.#parts.timers.cancel(this.#leaving.get(handshake));
    return this.#leaving.delete(handshake);
  }

  #evict(handshake: AbortController): void {
    this.end(handshake);
    handshake.abort(new Refused("limit", "limits.maxPendingHandshakes other sockets are waiting"));
  }

  /** The newest goes first, since the oldest's dialler is the likeliest to give up meanwhile. */
  #admitNext(): void {
    if (this.#admitting.size >= this.#parts.settings.limits.maxPendingHandshakes) return;
    const handshake = [...this.#waiting.keys()].pop();
    if (handshake === undefined) return;
    this.#waiting.get(handshake)!();
    this.#waiting.delete(handshake);
    this.#admitting.add(handshake);
  }
}
