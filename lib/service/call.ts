import { isSignal } from "../base/brand.ts";
import { checkDuration, checkKeys, checkOptional, invalid } from "../base/check.ts";
import { CONNECTION_TYPES, type ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { HandlerContext } from "../message/handler.ts";
import { type HeadersLike, toHeaders } from "../message/message.ts";
import type { VerbDefinition } from "../message/verb.ts";
import { endedBy, type PendingRequest, type Signals } from "../node/pending.ts";
import type { Drop } from "../outbound/outbound_message.ts";
import type { OwnedPayload } from "../outbound/payload.ts";

/** What `request` takes besides the message. */
export interface RequestOptions {
  /** How long to wait for the reply. Default: the verb's timeout. */
  timeoutMs?: number;
  /** Rejects the request with the signal's reason, and withdraws the message or aborts its handler. */
  signal?: AbortSignal;
  /** The connection to use. Default: by the message's size and its verb's priority. */
  connection?: ConnectionType;
  /** Headers for the handler and for interceptors. */
  headers?: HeadersLike;
  /** Reject with `NODE_DOWN` while the peer cannot be reached. Default: the service's option. */
  failFast?: boolean;
  /** The context of the handler that makes this request. The request ends when its signal would abort. */
  parent?: { readonly timeLeftMs: number };
}

/** What `notify` takes besides the message. */
export interface NotifyOptions extends Pick<RequestOptions, "connection" | "headers"> {
  /** How long the message lives. Default: the verb's timeout. */
  timeoutMs?: number;
}

/** The keys of {@link RequestOptions}. */
export const REQUEST_OPTIONS: readonly string[] = [
  "timeoutMs",
  "signal",
  "connection",
  "headers",
  "parent",
  "failFast",
];

/** A payload that was encoded ahead of its sends, or the reason why it could not be. */
export type Captured = { readonly encoded: OwnedPayload } | { readonly refusal: Drop };

/** A request with its arguments checked. */
export interface Call extends Signals {
  readonly verb: VerbDefinition;
  readonly peer: Endpoint;
  readonly timeoutMs: number;
  readonly connection?: ConnectionType;
  readonly headers?: ReadonlyMap<string, Uint8Array>;
  /** The same, as the caller gave them. */
  readonly givenHeaders?: HeadersLike;
  /** Whether a handler makes it, as part of work that a graceful shutdown lets finish. */
  readonly nested: boolean;
  readonly failFast?: boolean;
  /** Told of each time that it is sent. */
  readonly onAttempt?: (request: PendingRequest) => void;
}

/** Checks the options of a request. */
export function checkCall(verb: VerbDefinition, peer: Endpoint, options: RequestOptions): Call {
  checkKeys("The options object", options, REQUEST_OPTIONS);
  const { timeoutMs = verb.timeoutMs, signal, connection, headers, parent, failFast } = options;
  checkOptional("failFast", failFast, "boolean");
  if (signal !== undefined && !isSignal(signal)) {
    invalid("signal", "an AbortSignal", signal);
  }
  if (connection !== undefined) checkConnection(connection);
  const timeLeftMs = parent === undefined ? Infinity : parent?.timeLeftMs;
  if (!(timeLeftMs >= 0)) invalid("parent", "a handler's context", parent);
  const parentSignal = (parent as Partial<HandlerContext> | undefined)?.signal;
  return {
    verb,
    peer,
    timeoutMs: Math.min(checkDuration("timeoutMs", timeoutMs), timeLeftMs),
    connection,
    headers: headers && toHeaders(headers),
    givenHeaders: headers,
    signal,
    parent: isSignal(parentSignal) ? parentSignal : undefined,
    failFast,
    nested: parent !== undefined,
  };
}

/** Throws the reason of a signal that has ended the call already. */
export function throwIfEnded(call: Signals): void {
  for (const signal of [call.signal, call.parent]) if (endedBy(call, signal)) throw signal.reason;
}

/** Returns `connection` if it is a connection type. */
export function checkConnection(connection: ConnectionType): ConnectionType {
  if (CONNECTION_TYPES.includes(connection)) return connection;
  return invalid("connection", "ConnectionType.URGENT, SMALL or LARGE", connection);
}
