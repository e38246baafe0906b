import { checkDuration, checkKeys, checkOptional } from "../base/check.ts";
import { ConnectionType } from "../base/connection_type.ts";
import { RequestFailureReason } from "../base/errors.ts";
import type { Link } from "../connect/link.ts";
import type { Inbound } from "../inbound/inbound.ts";
import type { Uses } from "../node/parts.ts";
import type { Session } from "../outbound/dialled/session.ts";
import type { SendQueue } from "../outbound/writing/send_queue.ts";
import { type Outbound, SHUT_DOWN } from "../outbound/outbound.ts";
import type { Streams } from "../streams/streams.ts";
import { CatchUp } from "./catch_up.ts";

type Needs = Uses<
  "clock" | "timers" | "expiries" | "local" | "requests" | "buffers" | "pool" | "progress"
>;

/** How long a shutdown waits for a transport whose accept outlives its close. */
const PORT_RELEASE_MS = 1_000;

/** How long the last failures have to leave, once the time for work is up. */
const FAREWELL_MS = 250;

/** How long a close may take, unless its options say. A client's exit is one. */
export const DEFAULT_GRACE_MS = 5_000;

/** A peer that has been silent this long is not waited for, unless a message to it is unconfirmed. */
const SILENT_MS = 1000;

/** The halves of a service, its streams and its calls. */
export interface Paths {
  readonly inbound: Inbound;
  readonly outbound: Outbound;
  readonly streams: Streams;
  readonly caller: { readonly intercepted: number };
}

/** How to close. */
export interface CloseOptions {
  /** Whether to finish what is under way first. Default: true. */
  graceful?: boolean;
  /** How long that may take. Default: 5,000. */
  timeoutMs?: number;
}

/** How long a close may wait for work to finish. */
export function graceOf(options: CloseOptions): number {
  checkKeys("The options object", options, ["graceful", "timeoutMs"]);
  checkOptional("graceful", options.graceful, "boolean");
  const timeoutMs = checkDuration("timeoutMs", options.timeoutMs ?? DEFAULT_GRACE_MS);
  return options.graceful === false ? 0 : timeoutMs;
}

/** Whether work is under way, in either direction. */
export function isBusy(parts: Needs, { inbound, outbound, streams, caller }: Paths): boolean {
  return parts.requests.size + caller.intercepted + inbound.dispatcher.active + streams.size > 0 ||
    outbound.peers.all().some(({ sessions }) => sessions.some(({ idle }) => !idle)) ||
    outbound.replies.all().some(({ flushed }) => !flushed);
}

/** Stops a service: it says goodbye, lets work finish, fails what is left, and hangs up. */
export class Shutdown {
  readonly #parts: Needs;
  readonly #paths: Paths;
  #deadline: number;
  #graceful: boolean;
  /** How many side dials are under way. */
  #goodbyes = 0;

  constructor(parts: Needs, paths: Paths, graceMs: number) {
    this.#parts = parts;
    this.#paths = paths;
    this.#deadline = parts.clock.now() + graceMs;
    this.#graceful = graceMs > 0;
    parts.local.phase = "draining";
    if (!this.#graceful) return;
    for (const link of paths.inbound.links) {
      if (!link.dialled && link.pausedFor !== "permits") {
        link.catchUp = new CatchUp(parts.clock, link);
      }
    }
  }

  /** Cuts the wait short, but never lengthens it. */
  hurry(graceMs: number): void {
    this.#deadline = Math.min(this.#deadline, this.#parts.clock.now() + graceMs);
    this.#graceful &&= graceMs > 0;
    this.#parts.progress.notify();
  }

  /** `closeListener` resolves when the port is free. */
  async run(closeListener: () => Promise<unknown>): Promise<void> {
    const { clock, timers, expiries, buffers, pool, progress } = this.#parts;
    const { inbound, outbound } = this.#paths;
    // A handler or a callback may be the caller, in the middle of a delivery.
    await undefined;
    this.#paths.streams.drain();
    for (const link of inbound.links) if (link.catchUp === undefined) link.sayGoodbye();
    for (const peer of outbound.peers.all()) {
      for (const session of peer.sessions) this.#repeatGoodbye(session);
      peer.redial.hurry();
    }
    const catchingUp = (): Link[] => inbound.links.filter(({ catchUp }) => catchUp !== undefined);
    // The listener stays open meanwhile, since callers may have to dial for their replies.
    const done = (): boolean =>
      this.#goodbyes === 0 && !isBusy(this.#parts, this.#paths) && catchingUp().length === 0;
    await progress.until(done, () => this.#deadline);
    for (const link of catchingUp()) link.sayGoodbye();
    this.#paths.streams.close();
    const threadsEnded = inbound.dispatcher.close();
    await this.#failTheRest();
    const released = closeListener();
    await this.#hangUp();
    timers.stop();
    expiries.stop();
    buffers.clear();
    pool.close();
    await new Promise<void>((resolve) => {
      const cancel = clock.schedule(PORT_RELEASE_MS, resolve);
      released.then(cancel).then(resolve);
    });
    await threadsEnded;
    // The sockets' pending operations end in the next turn.
    await clock.nextTurn();
  }

  async #failTheRest(): Promise<void> {
    const { clock, progress, requests, local } = this.#parts;
    const { outbound } = this.#paths;
    const queues = (): SendQueue[] => outbound.peers.all().flatMap(({ queues }) => queues);
    local.phase = "closed";
    for (const queue of queues()) {
      queue.packer?.spill();
      queue.discard(SHUT_DOWN, ({ verb }) => !verb.isResponse);
    }
    requests.failAll(RequestFailureReason.CLOSED, SHUT_DOWN.detail);
    await clock.nextTurn();
    const told = (): boolean =>
      queues().every(({ replies }) => replies === 0) &&
      outbound.replies.all().every((replies) => replies.flushed || replies.idle);
    const deadline = clock.now() + FAREWELL_MS;
    await progress.until(told, () => deadline);
  }

  /** A peer that is pushing back has not read this node's goodbye, so the hello of a side dial tells it. */
  async #repeatGoodbye(session: Session): Promise<void> {
    if (!session.links.some(({ peerPaused }) => peerPaused)) return;
    this.#goodbyes++;
    await session.dial(ConnectionType.URGENT, true).then(({ socket }) => socket.close(), () => {});
    this.#goodbyes--;
    this.#parts.progress.notify();
  }

  /** Ends every link in order, and waits within the grace for each peer's END, which says that it has read all. */
  async #hangUp(): Promise<void> {
    const { clock, progress } = this.#parts;
    const { inbound, outbound } = this.#paths;
    const began = clock.now();
    for (const session of outbound.peers.all().flatMap(({ sessions }) => sessions)) {
      session.discard(SHUT_DOWN.detail);
      session.close();
    }
    for (const replies of outbound.replies.all()) {
      for (const path of replies.paths.values()) path.close(SHUT_DOWN.detail);
    }
    for (const link of inbound.links) if (link.heartbeat === undefined) link.close();
    await clock.nextTurn();
    const giveUpAt = ({ heardAt, unconfirmedUntil = -Infinity }: Link): number =>
      Math.max(unconfirmedUntil, Math.max(began, heardAt) + SILENT_MS);
    const deadline = (): number =>
      Math.min(
        Math.max(this.#deadline, began + FAREWELL_MS),
        inbound.links.reduce((latest, link) => Math.max(latest, giveUpAt(link)), -Infinity),
      );
    await progress.until(() => !this.#graceful || inbound.links.length === 0, deadline);
    for (const link of inbound.links) link.close();
  }
}
