import { ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { Internals } from "../service/internals.ts";
import { type CheckResult, type HealthCheck, startHealthCheck } from "./health_check.ts";
import { type Digest, digestOf } from "./rendezvous.ts";

/**
 * The backoff between health checks of a peer that is not up starts at this many milliseconds, and
 * doubles up to `MAX_RECHECK_MS`.
 */
const MIN_RECHECK_MS = 20;
const MAX_RECHECK_MS = 500;
/**
 * A peer that is down becomes merely suspect if it has not been checked for this long, as happens
 * in a group that makes no calls. The peer may well have come back in the meantime.
 */
const DOWN_EXPIRES_MS = 10_000;

/**
 * Whether a peer can take calls, regardless of their verb.
 *
 * - `up`: there is no sign of trouble.
 * - `suspect`: the peer has not answered a health check, or a connection to it has broken, and has
 *   not answered since.
 * - `down`: the peer cannot be reached, or is shutting down.
 */
export type Health = "up" | "suspect" | "down";

/** One peer of a group, and its health. How well it serves each verb is kept in `PeerScore`. */
export class Member {
  readonly peer: Endpoint;
  /** The error that last showed the peer to be down, if there was one. */
  cause: unknown = undefined;
  readonly #service: Internals;
  readonly #onChange: () => void;
  /** The health check in progress on each of the peer's connections (urgent, small or large). */
  readonly #checks = new Map<ConnectionType, HealthCheck>();
  /** `stopped` is a permanent `down`, for this node itself once it has begun to shut down. */
  #health: Health | "stopped" = "up";
  #digest: Digest | undefined;
  #answeredAt = -Infinity;
  #checkedAt = -Infinity;
  /** The current backoff between health checks. */
  #recheckMs = 0;

  /** `onChange` is called after each change of `health`. */
  constructor(service: Internals, peer: Endpoint, onChange: () => void) {
    this.#service = service;
    this.peer = peer;
    this.#onChange = onChange;
  }

  get health(): Health {
    return this.#health === "stopped" ? "down" : this.#health;
  }

  /** The hash of the peer's address, for routing by key. */
  get digest(): Digest {
    return this.#digest ??= digestOf(this.peer);
  }

  /** Whether any bytes have come from the peer after `time`. */
  receivedSince(time: number): boolean {
    const links = this.#service.parts.peers.get(this.peer)?.links ?? [];
    return this.#answeredAt > time || [...links].some(({ heardAt }) => heardAt > time);
  }

  /**
   * Records a reply to a call, which clears a suspicion. A peer that is down stays down, since a
   * peer that is shutting down still replies to earlier calls.
   */
  onAnswer(now: number): void {
    this.#answeredAt = now;
    this.#recheckMs = 0;
    if (this.#health === "suspect") this.#become("up");
  }

  /** Notes that the service has reached the peer again. */
  onUp(): void {
    this.#become("up");
  }

  /** Notes that the peer cannot be reached, or is shutting down. */
  onDown(cause?: unknown): void {
    this.cause = cause;
    this.#checkedAt = this.#service.parts.clock.now();
    this.#become("down");
  }

  /** Notes that the peer is this service, which has begun to shut down and will not come back. */
  onOwnShutdown(): void {
    this.#become("stopped");
  }

  /**
   * Notes that the cluster's membership reports the peer to be running again, so that it is no
   * longer known to be down.
   */
  onRestart(): void {
    if (this.#health === "down") this.#become("suspect");
  }

  /**
   * Marks the peer as suspect after a sign of trouble. The next health check confirms or clears it.
   */
  suspect(): void {
    if (this.#health === "up") this.#become("suspect");
  }

  /** Checks the peer's health now. Callers that ask for the same connection share one check. */
  check(connection: ConnectionType = ConnectionType.URGENT): Promise<CheckResult> {
    let check = this.#checks.get(connection);
    if (check === undefined) {
      this.#checks.set(connection, check = startHealthCheck(this.#service, this.peer, connection));
      check.result.then((result) => {
        this.#checks.delete(connection);
        this.#checkedAt = this.#service.parts.clock.now();
        if (result.found === "down") this.onDown(result.cause);
        if (result.found !== "up") return;
        this.#answeredAt = this.#checkedAt;
        this.#become("up");
      });
    }
    return check.result;
  }

  /** Checks the health of a peer that is not up, unless the backoff has not passed yet. */
  recheck(now: number): void {
    if (this.#health === "up" || this.#health === "stopped") return;
    if (now < this.#checkedAt + this.#recheckMs) return;
    if (this.#checks.has(ConnectionType.URGENT)) return;
    const { reachability, peers } = this.#service.parts;
    const expired = now > this.#checkedAt + DOWN_EXPIRES_MS;
    this.#checkedAt = now;
    this.#recheckMs = Math.min(2 * this.#recheckMs || MIN_RECHECK_MS, MAX_RECHECK_MS);
    if (expired) this.#become("suspect");
    const state = peers.get(this.peer)?.state;
    // If the service, and not just this group, knows that the peer is unreachable or has shut down,
    // it is enough to have the service dial the peer. The service emits `peerUp` when a dial
    // succeeds, so no health check has to be sent.
    if (this.#health === "down" && (state === "lost" || state === "left")) {
      reachability.dialUntilUp(this.peer);
    } else this.check();
  }

  /** Cancels the health checks in progress, which would otherwise delay a shutdown. */
  cancelChecks(): void {
    for (const check of this.#checks.values()) check.cancel();
  }

  #become(health: Health | "stopped"): void {
    if (health === this.#health || this.#health === "stopped") return;
    this.#health = health;
    this.#onChange();
  }
}
