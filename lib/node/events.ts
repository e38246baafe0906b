import { checkChoice, invalid } from "../base/check.ts";
import type { Clock } from "../base/clock.ts";
import type { ConnectionName } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { Scope } from "../base/scope.ts";
import type { Framing } from "../wire/frame.ts";

/** Which end has dialled, or which way a message goes, seen from this node. */
export type Direction = "inbound" | "outbound";

/** Why an accepted socket was turned away. */
export type RefusalReason = "handshake" | "tls" | "version" | "authentication" | "limit";

/** The events of a service, by name. */
export interface ServiceEvents {
  /** A connection finished its handshake. */
  connect: {
    peer: Endpoint;
    direction: Direction;
    connection: ConnectionName;
    version: number;
    framing: Framing;
    encrypted: boolean;
  };
  /** A connection ended. There is no `error` if it was closed on purpose. */
  disconnect: { peer: Endpoint; direction: Direction; connection: ConnectionName; error?: Error };
  /** A peer has been reached, or has dialled this node. It alternates with `peerDown`. */
  peerUp: { peer: Endpoint };
  /** A peer has said goodbye, cannot be reached, or has turned out to be a new process. */
  peerDown: { peer: Endpoint; reason: "left" | "lost" | "restarted" };
  /** A dial or its handshake failed. */
  connectError: { peer: Endpoint; connection: ConnectionName; error: Error };
  /** A socket was turned away before any of its messages ran. */
  refused: { remoteAddress: Endpoint; reason: RefusalReason; error: Error };
  /** The listener could not accept a socket. It tries again. */
  acceptError: { error: Error };
  /** An outgoing message found no room. */
  overload: { peer: Endpoint; verb: string; bytes: number };
  /** A checksum was wrong. Unless `recovered`, the connection is closed. */
  corruption: { peer: Endpoint; connection: ConnectionName; recovered: boolean };
  /** The application's code threw. `error` is as it was thrown. */
  handlerError: {
    source: "handler" | "codec" | "callback" | "filter" | "listener";
    error: unknown;
    peer?: Endpoint;
    verb?: string;
  };
}

type EventName = keyof ServiceEvents;
type ErrorSource = ServiceEvents["handlerError"]["source"];

/** The name of every event. */
export const EVENT_NAMES: readonly EventName[] = [
  "connect",
  "disconnect",
  "peerUp",
  "peerDown",
  "connectError",
  "refused",
  "acceptError",
  "overload",
  "corruption",
  "handlerError",
];

/** Passes the rejection of whatever the application's code returned to `onError`. */
export function onRejection(result: unknown, onError: (error: unknown) => void): void {
  if (typeof (result as PromiseLike<unknown> | undefined)?.then !== "function") return;
  Promise.resolve(result).catch(onError);
}

/** Callbacks that keep causing more of themselves wait for a timer after this many rounds. */
const MAX_ROUNDS = 1000;

/** Tells listeners what happens, and keeps the application's exceptions out of the library. */
export class Events {
  /** How often the application's code has thrown. */
  handlerErrors = 0;
  readonly #listeners = new Map<EventName, readonly ((event: never) => unknown)[]>();
  readonly #clock: Clock;
  readonly #scope: Scope;
  readonly #deferred: (() => void)[] = [];
  #rounds = 0;
  #roundOpen = false;
  #telling = false;

  constructor(clock: Clock, scope: Scope) {
    this.#clock = clock;
    this.#scope = scope;
  }

  on<K extends EventName>(name: K, listener: (event: ServiceEvents[K]) => unknown): () => void {
    checkChoice("The event", name, EVENT_NAMES);
    if (typeof listener !== "function") invalid("The listener", "a function", listener);
    this.#listeners.set(name, [...this.#listeners.get(name) ?? [], listener]);
    return () => {
      this.#listeners.set(name, this.#listeners.get(name)!.filter((other) => other !== listener));
    };
  }

  has(name: EventName): boolean {
    return Boolean(this.#listeners.get(name)?.length);
  }

  /** Listeners run on a microtask, so that they never find the service halfway through a change. */
  emit<K extends EventName>(name: K, event: ServiceEvents[K]): void {
    const listeners = this.#listeners.get(name);
    if (!listeners?.length) return;
    const onError = (error: unknown): void => {
      if (name === "handlerError") this.handlerErrors++;
      else this.report("listener", error);
    };
    this.defer(() => {
      for (const listener of listeners) this.#attempt(() => listener(event as never), onError);
    });
  }

  report(source: ErrorSource, error: unknown, peer?: Endpoint, verb?: string): void {
    this.handlerErrors++;
    this.emit("handlerError", { source, error, peer, verb });
  }

  /** Runs the application's code, and reports its failure instead of passing it on. */
  guard(source: ErrorSource, work: () => unknown, peer?: Endpoint, verb?: string): void {
    this.#attempt(work, (error) => this.report(source, error, peer, verb));
  }

  /** Runs `work`, which must not throw, once the present change is over. */
  defer(work: () => void): void {
    this.#deferred.push(work);
    this.#openRound();
  }

  /** Runs `work` now, unless a callback has caused it: one that retries would never let go. */
  tell(work: () => void): void {
    if (this.#telling || !this.#openRound()) return this.defer(work);
    this.#run(work);
  }

  /** A round lasts until the next microtask. Returns false if there have been too many. */
  #openRound(): boolean {
    if (this.#roundOpen || this.#rounds >= MAX_ROUNDS) return this.#roundOpen;
    Promise.resolve().then(() => this.#flush());
    if (++this.#rounds === MAX_ROUNDS / 2) {
      this.#clock.schedule(1, () => {
        this.#rounds = 0;
        this.#flush();
      });
    }
    return this.#roundOpen = true;
  }

  #flush(): void {
    this.#roundOpen = false;
    for (const work of this.#deferred.splice(0)) this.#run(work);
  }

  #run(work: () => void): void {
    this.#telling = true;
    work();
    this.#telling = false;
  }

  #attempt(work: () => unknown, onError: (error: unknown) => void): void {
    try {
      onRejection(this.#scope.run(work), onError);
    } catch (error) {
      onError(error);
    }
  }
}
