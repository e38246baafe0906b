import { checkChoice, invalid } from "../base/check.ts";
import type { ConnectionName } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { Framing } from "../wire/frame.ts";

/** Which way messages flow, seen from this node. */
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
type Source = ServiceEvents["handlerError"]["source"];

/** The name of every event. */
export const EVENT_NAMES: readonly EventName[] = [
  "connect",
  "disconnect",
  "connectError",
  "refused",
  "acceptError",
  "overload",
  "corruption",
  "handlerError",
];

/** Calls `work`, and passes whatever it throws or rejects with to `onError`. */
function attempt(work: () => unknown, onError: (error: unknown) => void): void {
  try {
    const result = work();
    if (result instanceof Promise) result.catch(onError);
  } catch (error) {
    onError(error);
  }
}

/** Tells listeners what happens, and keeps the application's exceptions out of the library. */
export class Events {
  /** How often the application's code has thrown. */
  handlerErrors = 0;
  readonly #listeners = new Map<EventName, readonly ((event: never) => unknown)[]>();

  on<K extends EventName>(name: K, listener: (event: ServiceEvents[K]) => unknown): () => void {
    checkChoice("The event", name, EVENT_NAMES);
    if (typeof listener !== "function") invalid("The listener", "a function", listener);
    this.#listeners.set(name, [...this.#listeners.get(name) ?? [], listener]);
    return () => {
      this.#listeners.set(name, this.#listeners.get(name)!.filter((other) => other !== listener));
    };
  }

  /** Listeners run on a microtask, so that they never find the service halfway through a change. */
  emit<K extends EventName>(name: K, event: ServiceEvents[K]): void {
    const listeners = this.#listeners.get(name);
    if (!listeners?.length) return;
    const onError = (error: unknown): void => {
      if (name === "handlerError") this.handlerErrors++;
      else this.report("listener", error);
    };
    Promise.resolve().then(() => {
      for (const listener of listeners) attempt(() => listener(event as never), onError);
    });
  }

  report(source: Source, error: unknown, peer?: Endpoint, verb?: string): void {
    this.handlerErrors++;
    this.emit("handlerError", { source, error, peer, verb });
  }

  /** Runs the application's code, and reports its failure instead of passing it on. */
  guard(source: Source, work: () => unknown, peer?: Endpoint, verb?: string): void {
    attempt(work, (error) => this.report(source, error, peer, verb));
  }
}
