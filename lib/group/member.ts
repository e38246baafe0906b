import { ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { Internals } from "../service/internals.ts";
import { type CheckResult, type HealthCheck, startHealthCheck } from "./health_check.ts";
import { type Digest, digestOf } from "./rendezvous.ts";

/** The pause between health checks of a peer that is not up doubles from the first to the second. */
const MIN_RECHECK_MS = 20;
const MAX_RECHECK_MS = 500;
/** A peer that has not been checked for this long is no longer known to be down. */
const DOWN_EXPIRES_MS = 10_000;

/**
 * Whether a peer can take calls, of whatever verb.
 *
 * - `up`: nothing suggests otherwise.
 * - `doubted`: it has gone silent or lost a connection, and has not answered since.
 * - `down`: it cannot be reached, or it is leaving.
 */
export type Health = "up" | "doubted" | "down";

/** One peer of a group, and its health. How well it serves each verb is kept in `PeerScore`. */
export class Member {
  readonly peer: Endpoint;
  /** The error that last showed it to be down, if there was one. */
  cause: unknown = undefined;
  readonly #service: Internals;
  readonly #onChange: () => void;
  readonly #checks = new Map<ConnectionType, HealthCheck>();
  /** `stopped` is `down` for good. */
  #health: Health | "stopped" = "up";
  #digest: Digest | undefined;
  #answeredAt = -Infinity;
  #checkedAt = -Infinity;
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

  /** The hash of its address, for routing by key. */
  get digest(): Digest {
    return this.#digest ??= digestOf(this.peer);
  }

  /** Whether any bytes have come from the peer after `time`. */
  heardSince(time: number): boolean {
    const links = this.#service.parts.peers.get(this.peer)?.links ?? [];
    return this.#answeredAt > time || [...links].some(({ heardAt }) => heardAt > time);
  }

  /** Notes a reply to a call. A peer that is leaving still replies, so it stays down. */
  onAnswer(now: number): void {
    this.#answeredAt = now;
    this.#recheckMs = 0;
    if (this.#health === "doubted") this.#become("up");
  }

  /** Notes that the service has reached the peer again. */
  onUp(): void {
    this.#become("up");
  }

  /** Notes that the peer cannot be reached, or is leaving. */
  onDown(cause?: unknown): void {
    this.cause = cause;
    this.#checkedAt = this.#service.parts.clock.now();
    this.#become("down");
  }

  /** Notes that the peer is this service, which has begun to shut down and will not come back. */
  onOwnShutdown(): void {
    this.#become("stopped");
  }

  /** Notes a report that the peer is running again, so that it is no longer known to be down. */
  onRestart(): void {
    if (this.#health === "down") this.#become("doubted");
  }

  /** Notes a sign of trouble, which the next health check will confirm or clear. */
  doubt(): void {
    if (this.#health === "up") this.#become("doubted");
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

  /** Checks a peer that is not up, if a check is due. */
  recheck(now: number): void {
    if (this.#health === "up" || this.#health === "stopped") return;
    if (now < this.#checkedAt + this.#recheckMs) return;
    if (this.#checks.has(ConnectionType.URGENT)) return;
    const { reachability, peers } = this.#service.parts;
    const expired = now > this.#checkedAt + DOWN_EXPIRES_MS;
    this.#checkedAt = now;
    this.#recheckMs = Math.min(2 * this.#recheckMs || MIN_RECHECK_MS, MAX_RECHECK_MS);
    if (expired) this.#become("doubted");
    const state = peers.get(this.peer)?.state;
    // The service dials a peer that it has lost, and its `peerUp` will follow with no message sent.
    if (this.#health === "down" && (state === "lost" || state === "left")) {
      reachability.seek(this.peer);
    } else this.check();
  }

  /** Withdraws its health checks, which would otherwise delay a shutdown. */
  cancelChecks(): void {
    for (const check of this.#checks.values()) check.cancel();
  }

  #become(health: Health | "stopped"): void {
    if (health === this.#health || this.#health === "stopped") return;
    this.#health = health;
    this.#onChange();
  }
}
