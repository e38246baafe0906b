import { checkDuration, checkKeys, checkOptional } from "../base/check.ts";
import { RequestFailureReason } from "../base/errors.ts";
import type { Inbound } from "../inbound/inbound.ts";
import type { Uses } from "../node/parts.ts";
import type { SendQueue } from "../outbound/writing/send_queue.ts";
import { type Outbound, SHUT_DOWN } from "../outbound/outbound.ts";
import type { Streams } from "../streams/streams.ts";

type Needs = Uses<"clock" | "timers" | "expiries" | "local" | "requests" | "buffers" | "pool">;

/** How long a shutdown waits for a transport whose accept outlives its close. */
const PORT_RELEASE_MS = 1_000;

/** How long the last failures have to leave, once the time for work is up. */
const FAREWELL_MS = 250;

/** A peer that has been silent this long is not waited for to confirm the end. */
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
  const timeoutMs = checkDuration("timeoutMs", options.timeoutMs ?? 5_000);
  return options.graceful === false ? 0 : timeoutMs;
}

/** Whether work is under way, in either direction. */
export function isBusy(parts: Needs, { inbound, outbound, streams, caller }: Paths): boolean {
  return parts.requests.size + caller.intercepted + inbound.dispatcher.active + streams.size > 0 ||
    outbound.peers.all().some(({ sets }) => sets.some((set) => !set.idle)) ||
    outbound.replies.all().some(({ flushed }) => !flushed);
}

/** Stops a service: it says goodbye, lets work finish, fails what is left, and hangs up. */
export class Shutdown {
  readonly #parts: Needs;
  readonly #paths: Paths;
  #deadline: number;
  #graceful: boolean;

  constructor(parts: Needs, paths: Paths, graceMs: number) {
    this.#parts = parts;
    this.#paths = paths;
    this.#deadline = parts.clock.now() + graceMs;
    this.#graceful = graceMs > 0;
    parts.local.phase = "draining";
  }

  /** Cuts the wait short, but never lengthens it. */
  hurry(graceMs: number): void {
    this.#deadline = Math.min(this.#deadline, this.#parts.clock.now() + graceMs);
    this.#graceful &&= graceMs > 0;
  }

  /** `closeListener` resolves when the port is free. */
  async run(closeListener: () => Promise<unknown>): Promise<void> {
    const { clock, timers, expiries, buffers, pool } = this.#parts;
    const { inbound, outbound } = this.#paths;
    // A handler or a callback may be the caller, in the middle of a delivery.
    await undefined;
    this.#paths.streams.drain();
    for (const link of inbound.links) link.sayGoodbye();
    for (const peer of outbound.peers.all()) for (const set of peer.sets) set.repeatGoodbye();
    // The listener stays open meanwhile, since callers may have to dial for their replies.
    await timers.until(() => {
      if (clock.now() >= this.#deadline) return true;
      for (const peer of outbound.peers.all()) {
        for (const connection of peer.connections) connection.beginFlush();
      }
      return !isBusy(this.#parts, this.#paths);
    }, Infinity);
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
    const { clock, timers, requests, local } = this.#parts;
    const { outbound } = this.#paths;
    const queues = (): SendQueue[] =>
      outbound.peers.all().flatMap((peer) => peer.connections.map(({ queue }) => queue));
    local.phase = "closed";
    for (const queue of queues()) {
      queue.drain?.spill();
      queue.discard(SHUT_DOWN, ({ verb }) => !verb.isResponse);
    }
    requests.failAll(RequestFailureReason.CLOSED, SHUT_DOWN.detail);
    await clock.nextTurn();
    const told = (): boolean =>
      queues().every(({ replies }) => replies === 0) &&
      outbound.replies.all().every((replies) => replies.flushed || replies.idle);
    await timers.until(told, FAREWELL_MS);
  }

  async #hangUp(): Promise<void> {
    const { clock, timers } = this.#parts;
    const { inbound, outbound } = this.#paths;
    const began = clock.now();
    for (const peer of outbound.peers.all()) peer.close(0, SHUT_DOWN.detail);
    for (const replies of outbound.replies.all()) {
      for (const path of replies.paths.values()) path.close(SHUT_DOWN.detail);
    }
    for (const link of inbound.links) if (link.heartbeat === undefined) link.close();
    await clock.nextTurn();
    await timers.until(() => {
      const now = clock.now();
      if (!this.#graceful || now > Math.max(this.#deadline, began + FAREWELL_MS)) return true;
      return inbound.links.every(({ heardAt }) => now - Math.max(began, heardAt) > SILENT_MS);
    }, Infinity);
    for (const link of inbound.links) link.close();
  }
}
