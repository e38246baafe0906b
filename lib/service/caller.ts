import { checkDuration, checkKeys, checkMethods, invalid } from "../base/check.ts";
import { CONNECTION_TYPES, type ConnectionType } from "../base/connection_type.ts";
import { type Endpoint, type EndpointLike, toDialable } from "../base/endpoint.ts";
import { type RequestFailure, RequestFailureReason } from "../base/errors.ts";
import {
  headerEntries,
  type HeadersLike,
  type Message,
  MessageFlag,
  toHeaders,
} from "../message/message.ts";
import type { VerbDefinition, VerbLike } from "../message/verb.ts";
import { type OutboundCall, runChain } from "../node/interceptors.ts";
import type { HintHook } from "../node/options.ts";
import type { Uses } from "../node/parts.ts";
import { PendingRequest } from "../node/pending.ts";
import type { Refusal } from "../outbound/ledger.ts";
import type { Outbound } from "../outbound/outbound.ts";
import { OutboundMessage, type Route } from "../outbound/outbound_message.ts";
import type { OwnedPayload } from "../outbound/payload.ts";

type Needs = Uses<
  "settings" | "clock" | "timers" | "local" | "requests" | "verbs" | "hooks" | "events"
>;

/** What `request` takes besides the message. */
export interface RequestOptions {
  /** How long to wait for the reply. Default: the verb's timeout. */
  timeoutMs?: number;
  /** Rejects the request with the signal's reason, and withdraws the message if it is still queued. */
  signal?: AbortSignal;
  /** The connection to use. Default: by the message's size and its verb's priority. */
  connection?: ConnectionType;
  /** Headers for the handler and for interceptors. */
  headers?: HeadersLike;
  /** The context of the handler that makes this request. The request ends when its signal would abort. */
  parent?: { readonly timeLeftMs: number };
}

/** What is told the outcome of a request. Exactly one method is called, once for each peer. */
export interface RequestCallback<Response = unknown> {
  /** The reply has come. */
  onResponse(message: Message<Response, never>): unknown;
  /** The request has failed. `failure` has the details. */
  onFailure(from: Endpoint, reason: RequestFailureReason, failure: RequestFailure): unknown;
}

/** The keys of {@link RequestOptions}. */
export const REQUEST_OPTIONS: readonly string[] = [
  "timeoutMs",
  "signal",
  "connection",
  "headers",
  "parent",
];

/** A payload that was encoded ahead of its sends, or the reason why it could not be. */
export type Captured = { readonly encoded: OwnedPayload } | { readonly refusal: Refusal };

const { CLOSED, OVERLOADED, TIMEOUT } = RequestFailureReason;
const { CALL_BACK_ON_FAILURE } = MessageFlag;
const SHUTTING_DOWN: Refusal = { reason: CLOSED, detail: "the service is shutting down" };
const TOO_MANY: Refusal = {
  reason: OVERLOADED,
  detail: "limits.maxPendingRequests requests await replies",
};
const NO_OPTIONS: RequestOptions = {};

/** A message that lives this long can do without its last millisecond. */
const COARSE_FROM_MS = 1000;

/** Turns the application's calls into outbound messages and pending requests. */
export class Caller {
  onHint: HintHook | undefined;
  readonly #parts: Needs;
  readonly #outbound: Outbound;
  /** Parsing an address costs more than sending to it. */
  readonly #parsed = new Map<string, Endpoint>();

  constructor(parts: Needs, outbound: Outbound, onHint: HintHook | undefined) {
    this.#parts = parts;
    this.#outbound = outbound;
    this.onHint = onHint;
  }

  endpoint(to: EndpointLike): Endpoint {
    if (typeof to !== "string") return toDialable(to);
    let endpoint = this.#parsed.get(to);
    if (endpoint === undefined) {
      if (this.#parsed.size >= 2 * this.#parts.settings.limits.maxPeers) this.#parsed.clear();
      this.#parsed.set(to, endpoint = toDialable(to));
    }
    return endpoint;
  }

  /** The definition of a verb that has a reply. */
  twoWay(verbLike: VerbLike, action: string): VerbDefinition {
    this.#parts.local.checkStarted(action);
    const verb = this.#parts.verbs.use(verbLike);
    if (verb.reply !== undefined) return verb;
    throw new TypeError(`${verb.name} is one-way; use send, or give the verb a response codec`);
  }

  /** Encodes a payload that will be sent later, or more than once. */
  capture(verb: VerbDefinition, value: unknown, to: Endpoint): Captured {
    try {
      return { encoded: this.#outbound.encoder.own(verb.codec, value) };
    } catch (error) {
      return { refusal: this.#outbound.encodingRefusal(error, to, verb.name) };
    }
  }

  /** It throws at once for wrong arguments. */
  request(
    verb: VerbDefinition,
    value: unknown,
    peer: Endpoint,
    options = NO_OPTIONS,
    captured?: Captured,
  ): Promise<unknown> {
    const { clock, hooks: { interceptors, latencySubscribers } } = this.#parts;
    const timeoutMs = options === NO_OPTIONS ? verb.timeoutMs : timeoutOf(verb, options);
    const precise = timeoutMs < COARSE_FROM_MS || latencySubscribers.size > 0;
    const now = precise ? clock.now() : this.#parts.timers.recent();
    const deadline = now + timeoutMs;
    if (interceptors.request.length === 0) {
      return this.#attempt(verb, value, peer, now, deadline, options, captured);
    }
    // An interceptor may wait before it sends, and the caller may change the payload meanwhile.
    captured ??= this.capture(verb, value, peer);
    const call = outboundCall(verb, value, peer, options.headers);
    const next = (): Promise<unknown> => {
      const changed = { ...options, headers: call.headers };
      return this.#attempt(verb, value, peer, clock.now(), deadline, changed, captured);
    };
    return runChain(interceptors.request, call, next);
  }

  send(message: Message, to: EndpointLike, connection: ConnectionType | undefined): boolean {
    this.#parts.local.checkStarted("send");
    const verb = this.#parts.verbs.use(verbOf(message));
    const now = this.#parts.clock.now();
    const outgoing = this.#outgoing(message, this.endpoint(to), now, connection);
    if (this.#parts.local.phase === "listening" || verb.isResponse) {
      return this.#outbound.send(outgoing, message.payload, now) === undefined;
    }
    this.#outbound.refuse(outgoing, SHUTTING_DOWN);
    return false;
  }

  /** With `write`, the forwarding targets are awaited too, and lost copies may be hinted. */
  sendWithCallback(
    message: Message,
    to: EndpointLike,
    callback: RequestCallback,
    connection: ConnectionType | undefined,
    write?: { allowHints: boolean },
  ): void {
    const { clock, events, requests } = this.#parts;
    const verb = this.twoWay(verbOf(message), "sendWithCallback");
    checkMethods("The callback", callback, ["onResponse", "onFailure"]);
    const peer = this.endpoint(to);
    const now = clock.now();
    const outgoing = this.#outgoing(message, peer, now, connection);
    outgoing.flags |= CALL_BACK_ON_FAILURE;
    // A failure can be found in the middle of another send, so its callback waits until that is over.
    let due: (() => void)[] | undefined = [];
    const expect = (
      from: Endpoint,
      id: Message["id"],
      afterFailure?: (failure: RequestFailure) => void,
    ): PendingRequest => {
      const guard = (work: () => unknown): void => events.guard("callback", work, from, verb.name);
      const onReply = (reply: Message<unknown, never>): void =>
        guard(() => callback.onResponse(reply));
      const request = new PendingRequest(verb, "message", now, onReply, (failure) => {
        const tell = (): void => {
          if (write?.allowHints) this.hint(() => message, from, failure);
          guard(() => callback.onFailure(from, failure.reason, failure));
        };
        if (due === undefined) Promise.resolve().then(tell);
        else due.push(tell);
        afterFailure?.(failure);
      });
      requests.add(request, id, from, outgoing.deadline);
      return request;
    };
    const forwarded: PendingRequest[] = [];
    outgoing.request = expect(peer, outgoing.id, ({ reason, remote }) => {
      // If the first copy never got there, the others were never made.
      if (!remote) {
        for (const request of forwarded) {
          requests.fail(request, reason, `it was to go by way of ${peer}`);
        }
      }
    });
    for (const { address, id = outgoing.id } of write && message.params.forwardTo || []) {
      if (requests.callbacks.get(id, address) === undefined) forwarded.push(expect(address, id));
    }
    this.#submit(outgoing, message.payload, now, false);
    const refused = due;
    due = undefined;
    for (const tell of refused) tell();
  }

  /** Calls the hint hook if the failure means that a write was lost, rather than rejected. */
  hint(message: () => Message, to: Endpoint, { reason, remote }: RequestFailure): void {
    const onHint = this.onHint;
    const lost = reason === CLOSED || !remote && (reason === TIMEOUT || reason === OVERLOADED);
    if (lost && onHint !== undefined) {
      this.#parts.events.guard("callback", () => onHint(message(), to, reason), to);
    }
  }

  #attempt(
    verb: VerbDefinition,
    value: unknown,
    peer: Endpoint,
    now: number,
    deadline: number,
    options: RequestOptions,
    captured: Captured | undefined,
  ): Promise<unknown> {
    const { requests } = this.#parts;
    const { signal, connection, headers, parent } = options;
    signal?.throwIfAborted();
    const route: Route | undefined = options === NO_OPTIONS && captured === undefined
      ? undefined
      : { connection, extras: headers && { headers: toHeaders(headers) }, ...captured };
    const id = requests.nextId();
    const outgoing = new OutboundMessage(verb, id, CALL_BACK_ON_FAILURE, deadline, peer, route);
    const reply = new Promise((resolve, reject) => {
      outgoing.request = new PendingRequest(verb, "payload", now, resolve, reject);
    });
    requests.add(outgoing.request!, outgoing.id, peer, deadline);
    if (signal !== undefined) requests.watch(outgoing.request!, signal);
    if (captured !== undefined && "refusal" in captured) {
      this.#outbound.refuse(outgoing, captured.refusal);
    } else this.#submit(outgoing, value, now, parent !== undefined);
    return reply;
  }

  /** A nested request is part of work that a graceful shutdown lets finish. */
  #submit(outgoing: OutboundMessage, value: unknown, now: number, nested: boolean): void {
    const { requests, settings, local: { phase } } = this.#parts;
    if (phase !== "listening" && !nested) this.#outbound.refuse(outgoing, SHUTTING_DOWN);
    else if (requests.size > settings.limits.maxPendingRequests) {
      this.#outbound.refuse(outgoing, TOO_MANY);
    } else this.#outbound.send(outgoing, value, now);
  }

  #outgoing(message: Message, to: Endpoint, now: number, type?: ConnectionType): OutboundMessage {
    const route = this.#routeOf(message, to, type);
    const { verb, flags, expiresAt = now + message.timeoutMs } = message;
    const id = message.id === 0 && !verb.isResponse ? this.#parts.requests.nextId() : message.id;
    return new OutboundMessage(verb, id, flags, expiresAt, to, route);
  }

  #routeOf(message: Message, peer: Endpoint, connection: ConnectionType | undefined): Route {
    const { verb, payload, params, localAddress } = message;
    const hooks = this.#parts.hooks.interceptors.send;
    let headers = message.headers;
    if (connection !== undefined) checkConnection(connection);
    if (hooks.length > 0 && !verb.isResponse) {
      const call = outboundCall(verb, payload, peer, headers);
      for (const hook of hooks) hook(call);
      headers = toHeaders(call.headers);
    }
    const bare = headers.size === 0 && Object.keys(params).length === 0;
    return {
      connection,
      extras: bare ? undefined : { ...params, headers },
      alias: verb.isResponse ? localAddress : undefined,
    };
  }
}

/** Returns `connection` if it is a connection type. */
export function checkConnection(connection: ConnectionType): ConnectionType {
  if (CONNECTION_TYPES.includes(connection)) return connection;
  return invalid("connection", "ConnectionType.URGENT, SMALL or LARGE", connection);
}

function verbOf(message: Message): VerbDefinition {
  return message?.verb ??
    invalid("The message", "a Message, as from Message.out(verb, payload)", message);
}

function outboundCall(
  verb: VerbDefinition,
  payload: unknown,
  peer: Endpoint,
  headers?: HeadersLike,
): OutboundCall {
  return { verb, peer, payload, headers: new Map(headers && headerEntries(headers)) };
}

/** Checks the options, and returns how long the request may take. */
function timeoutOf(verb: VerbDefinition, options: RequestOptions): number {
  checkKeys("The options object", options, REQUEST_OPTIONS);
  const { timeoutMs = verb.timeoutMs, signal, connection, parent } = options;
  if (signal !== undefined && !(signal instanceof AbortSignal)) {
    invalid("signal", "an AbortSignal", signal);
  }
  if (connection !== undefined) checkConnection(connection);
  const timeLeftMs = parent === undefined ? Infinity : parent?.timeLeftMs;
  if (!(timeLeftMs >= 0)) invalid("parent", "a handler's context", parent);
  return Math.min(checkDuration("timeoutMs", timeoutMs), timeLeftMs);
}
