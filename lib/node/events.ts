import { assertInvariant } from "../base/assert.ts";
import { checkChoice, invalid } from "../base/check.ts";
import type { Clock } from "../base/clock.ts";
import type { ConnectionName } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { Scope } from "../base/scope.ts";
import type { Framing } from "../wire/frame.ts";

/**
 * A direction from this node's point of view. For a connection, `"inbound"` means that the peer
 * dialled it. For a message, `"inbound"` means that this node receives it.
 */
export type Direction = "inbound" | "outbound";

/**
 * Why this node refused an incoming socket.
 *
 * - `handshake`: the handshake failed, or the peer belongs to another cluster.
 * - `tls`: TLS could not be established.
 * - `version`: the nodes have no protocol version in common.
 * - `authentication`: the peer is not trusted, for example because `authenticate` rejected it.
 * - `limit`: one of the `limits` was reached.
 */
export type RefusalReason = "handshake" | "tls" | "version" | "authentication" | "limit";

/** The events that `MessagingService.on` can listen for, each with the argument of its listener. */
export interface ServiceEvents {
  /**
   * A connection has completed its handshake, in either direction. The sockets of streams and feeds
   * are not reported.
   */
  connect: {
    peer: Endpoint;
    direction: Direction;
    connection: ConnectionName;
    version: number;
    framing: Framing;
    encrypted: boolean;
  };
  /** A connection for messages has ended. `error` is absent if it was closed on purpose. */
  disconnect: { peer: Endpoint; direction: Direction; connection: ConnectionName; error?: Error };
  /**
   * This node has reached a peer, or the peer has dialled this node. For each address, `peerUp` and
   * `peerDown` alternate.
   */
  peerUp: { peer: Endpoint };
  /**
   * A peer that was up has shut down (`"left"`), cannot be reached (`"lost"`), or has been replaced
   * by a new process at the same address (`"restarted"`).
   */
  peerDown: { peer: Endpoint; reason: "left" | "lost" | "restarted" };
  /** An attempt to connect to a peer failed, while dialling or during the handshake. */
  connectError: { peer: Endpoint; connection: ConnectionName; error: Error };
  /** This node refused an incoming socket. None of the socket's messages has run. */
  refused: { remoteAddress: Endpoint; reason: RefusalReason; error: Error };
  /**
   * The listener could not accept a socket, for example because the process has run out of file
   * descriptors. It keeps trying.
   */
  acceptError: { error: Error };
  /**
   * An outgoing message was dropped, because its queue had no room or because it was shed: the
   * connection was overloaded, and the message would have arrived too late.
   */
  overload: { peer: Endpoint; verb: string; bytes: number };
  /**
   * Received data had a wrong checksum. If `recovered` is true, only the damaged messages were
   * lost. Otherwise the connection is closed.
   */
  corruption: { peer: Endpoint; connection: ConnectionName; recovered: boolean };
  /**
   * The application's code threw or rejected. `source` says what kind of code it was, and `error`
   * is the thrown value. The library logs nothing, so listen for this event.
   */
  handlerError: {
    source: "handler" | "codec" | "callback" | "filter" | "listener";
    error: unknown;
    peer?: Endpoint;
    verb?: string;
  };
}

type EventName = keyof ServiceEvents;
type ErrorSource = ServiceEvents["handlerError"]["source"];

/** The name of every event, for validating the argument of `on`. */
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

/**
 * If `result`, which the application's code returned, is a promise, passes its rejection to
 * `onError`. This prevents an unhandled rejection.
 */
export function onRejection(result: unknown, onError: (error: unknown) => void): void {
  if (typeof (result as PromiseLike<unknown> | undefined)?.then !== "function") return;
  Promise.resolve(result).catch(onError);
}

/**
 * A round is one microtask that runs all the deferred callbacks. After this many rounds, the next
 * round must wait for a timer. Without the limit, a callback that keeps causing another callback
 * would starve the event loop with microtasks.
 */
const MAX_ROUNDS = 1000;

/**
 * Calls the application's listeners and callbacks. It runs them only when the library is not in the
 * middle of changing its state, and it catches their exceptions so that these never reach the
 * library's own code.
 */
export class Events {
  /** The number of times that the application's code has thrown or rejected. */
  handlerErrors = 0;
  readonly #listeners = new Map<EventName, readonly ((event: never) => unknown)[]>();
  readonly #clock: Clock;
  readonly #scope: Scope;
  readonly #deferred: (() => void)[] = [];
  #rounds = 0;
  #roundOpen = false;
  #inCallback = false;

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

  /**
   * Emits an event. The listeners run in a later microtask, so that they never see the service
   * halfway through a change.
   */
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

  /** Counts an exception from the application's code, and emits it as a `handlerError` event. */
  report(source: ErrorSource, error: unknown, peer?: Endpoint, verb?: string): void {
    this.handlerErrors++;
    this.emit("handlerError", { source, error, peer, verb });
  }

  /** Runs the application's code now. An exception or a rejection is reported instead of thrown. */
  guard(source: ErrorSource, work: () => unknown, peer?: Endpoint, verb?: string): void {
    this.#attempt(work, (error) => this.report(source, error, peer, verb));
  }

  /**
   * Runs `work`, which must not throw, after the current synchronous code has finished. That is
   * normally in a microtask.
   */
  defer(work: () => void): void {
    this.#deferred.push(work);
    this.#openRound();
  }

  /**
   * Runs `work` now if that is safe, and otherwise defers it. It is deferred when the caller is
   * itself a callback, because a callback that retries its request would recurse without end.
   */
  runOrDefer(work: () => void): void {
    if (this.#inCallback || !this.#openRound()) return this.defer(work);
    this.#run(work);
  }

  /**
   * Opens a round, by scheduling the microtask that runs the deferred work, unless a round is
   * already open. Returns whether one is open now. None is opened once `MAX_ROUNDS` has been
   * reached. The work then waits for the timer that resets the count, which was set when half of
   * the limit had been used.
   */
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
    assertInvariant(!this.#inCallback, "one deferred callback never runs inside another");
    this.#inCallback = true;
    work();
    this.#inCallback = false;
  }

  #attempt(work: () => unknown, onError: (error: unknown) => void): void {
    try {
      onRejection(this.#scope.run(work), onError);
    } catch (error) {
      onError(error);
    }
  }
}
