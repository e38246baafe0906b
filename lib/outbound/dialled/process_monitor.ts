import type { Answer } from "../../connect/dial.ts";
import type { Link } from "../../connect/link.ts";
import type { Uses } from "../../node/parts.ts";
import { anyAnswers, SEVERAL } from "../../node/reachability.ts";
import type { InFlight } from "./in_flight.ts";
import type { Session } from "./session.ts";

type Needs = Uses<"clock" | "peers" | "reachability">;

/**
 * Behind a load balancer, a dial may reach any process. So a process that answers on no link is
 * considered gone only after this many dials have reached other processes.
 */
const MAX_MISSES = 8;

/**
 * A proxy whose backend has died accepts each dial and then hangs up. But a live node that is at a
 * connection limit does the same. So a process that answers on no link is considered gone only
 * after every dial has been accepted and then hung up on for this long.
 */
const HUNG_UP_MS = 1500;

const REFUSED = "the peer has gone, and its port refuses connections";
const HUNG_UP = "the peer has gone, and its address accepts connections only to close them";
const RESTARTED = "the peer has restarted";

/**
 * Decides whether the remote process of one session is gone, so that the requests which were sent
 * to that process can fail before their deadlines. Receiving nothing from the process is not
 * enough, since the process may be paused or partitioned and may still reply. A dial must also find
 * evidence: the port refuses, the address keeps hanging up, or a different process answers.
 */
export class ProcessMonitor {
  readonly #parts: Needs;
  readonly #session: Session;
  readonly #inFlight: InFlight;
  /** How many dials have reached other processes behind a load balancer since a link opened. */
  #misses = 0;
  /** When the current series of hung-up dials began. Any bytes from the process end the series. */
  #hungUpSince: number | undefined;
  /** When bytes last arrived on any of the session's links that have since closed. */
  #closedHeardAt = -Infinity;

  constructor(parts: Needs, session: Session, inFlight: InFlight) {
    this.#parts = parts;
    this.#session = session;
    this.#inFlight = inFlight;
  }

  /** Discards the evidence that the process is gone, because a dial has reached the process. */
  onReached(): void {
    this.#misses = 0;
    this.#hungUpSince = undefined;
  }

  onLinkClosed({ heardAt }: Link): void {
    this.#closedHeardAt = Math.max(this.#closedHeardAt, heardAt);
  }

  /**
   * If the answers to a dial suggest that the process is gone, returns the text with which to fail
   * its requests. Otherwise returns `undefined`.
   */
  whyGone(answers: readonly Answer[]): string | undefined {
    const session = this.#session;
    const { address, hello } = session.process ?? {};
    if (!hello || answers.some((answer) => !answer.failure && session.isSameProcess(answer))) {
      return undefined;
    }
    const atItsAddress = answers.find((answer) => answer.address === address);
    if (atItsAddress?.failure) return atItsAddress.failure === "refused" ? REFUSED : HUNG_UP;
    // A link has broken, and the peer's name now leads to a service at another address.
    const moved = this.#inFlight.hasFailedLink &&
      answers.some(({ failure, resolved }) => !failure && !resolved.includes(address!));
    return atItsAddress || moved ? RESTARTED : undefined;
  }

  /**
   * Call this after a dial that did not reach the process. Resolves to whether the process still
   * answers on an existing link. If it does not, and the dials have given enough evidence that it
   * is gone, the session's requests fail, its queues move to a new session, and its links end.
   */
  async check(answers: readonly Answer[]): Promise<boolean> {
    const { reachability, peers, clock } = this.#parts;
    const session = this.#session;
    const { address } = session.peer;
    const why = this.whyGone(answers);
    const anotherAtItsAddress = why === RESTARTED &&
      answers.some((answer) => answer.address === session.process!.address);
    const alive = await anyAnswers(session.links);
    const now = clock.now();
    const since = this.#hungUpSince ?? now;
    const silentSince = this.#heardAt <= since;
    this.#hungUpSince = why !== HUNG_UP || alive ? undefined : silentSince ? since : now;
    if (alive && anotherAtItsAddress) reachability.onSeveral(address);
    if (alive) return true;
    if (now - (this.#hungUpSince ?? -Infinity) < HUNG_UP_MS) return false;
    const balanced = anotherAtItsAddress && peers.get(address)?.incarnation === SEVERAL;
    if (why === undefined || balanced && ++this.#misses < MAX_MISSES) return false;
    this.#inFlight.fail(why);
    session.handOver();
    for (const connection of session.connections) connection.retire();
    return false;
  }

  /** When bytes from the process last arrived, on any link. */
  get #heardAt(): number {
    return Math.max(this.#closedHeardAt, ...this.#session.links.map(({ heardAt }) => heardAt));
  }
}
