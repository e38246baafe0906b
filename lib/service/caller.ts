import type { BufferPool } from "../base/buffer_pool.ts";
import { traceable, tracedRejection } from "../base/caller_stack.ts";
import { checkKeys, invalid } from "../base/check.ts";
import { type Endpoint, type EndpointLike, toDialable } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { tallyCall } from "../base/nested_calls.ts";
import { SignalWatch } from "../base/signals.ts";
import { copyHeaders, type Message, MessageFlag, requestOriginOf } from "../message/message.ts";
import type { VerbDefinition, VerbLike } from "../message/verb.ts";
import { withVia } from "../message/via.ts";
import { onRejection } from "../node/events.ts";
import { type OutboundCall, outboundHookFailure } from "../node/interceptors.ts";
import type { Parts } from "../node/parts.ts";
import { PendingRequest } from "../node/pending.ts";
import type { Outbound } from "../outbound/outbound.ts";
import { type Drop, OutboundMessage, type SendOptions } from "../outbound/outbound_message.ts";
import { Call, checkConnection, REQUEST_OPTIONS, type RequestOptions } from "./call.ts";
import { Hints } from "./hints.ts";
import { InterceptedRequest } from "./intercepted.ts";
import { type Captured, KeptPayload, KeptPayloads } from "./kept_payloads.ts";
import { SEND_OUTCOME, SendOutcome } from "./send_outcome.ts";

const { CLOSED, OVERLOADED } = RequestFailureReason;
const { CALL_BACK_ON_FAILURE } = MessageFlag;
const NO_OPTIONS: RequestOptions = {};
const SHUTTING_DOWN: Drop = { reason: CLOSED, detail: "the service is shutting down" };
const TOO_MANY: Drop = {
  reason: OVERLOADED,
  detail: "limits.maxPendingRequests requests await replies",
};

/**
 * A request with at least this timeout takes its start time from the cheap clock (`Timers.recent`),
 * which may be a millisecond behind. That error is negligible for such a timeout.
 */
const MIN_TIMEOUT_FOR_CHEAP_CLOCK_MS = 1000;

/**
 * The encoder copies small data into slices of a shared buffer, called a slab. A pending request,
 * or a payload that is kept for a retry or a hint, can keep a whole slab alive through one slice,
 * and no memory budget counts that. So the encoder stops using slabs while there are this many such
 * requests and payloads in total.
 */
const MAX_SLAB_USERS = 2048;

/**
 * Turns the application's calls into outbound messages and pending requests. A request goes through
 * `request`, `call`, the interceptors if there are any, `attempt` and `submit`, in that order.
 */
export class Caller {
  readonly hints: Hints;
  /**
   * The number of requests that interceptors or a `PeerGroup` are still working on. A graceful
   * shutdown waits for them.
   */
  interceptedCount = 0;
  readonly kept: KeptPayloads;
  readonly signals: SignalWatch = new SignalWatch();
  readonly #parts: Parts;
  readonly #outbound: Outbound;
  /**
   * A cache of parsed addresses, since parsing an address costs more than sending a message to it.
   */
  readonly #parsed = new Map<string, Endpoint>();

  constructor(parts: Parts, outbound: Outbound) {
    this.#parts = parts;
    this.#outbound = outbound;
    this.kept = new KeptPayloads(parts.settings.limits.outbound);
    this.hints = new Hints(parts, this.kept);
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

  /**
   * Returns the definition of a verb, and throws if the verb is one-way. `action` names the calling
   * method in errors.
   */
  twoWay(verbLike: VerbLike, action: string): VerbDefinition {
    this.#parts.local.use(action);
    const verb = this.#parts.verbs.use(verbLike);
    if (verb.reply !== undefined) return verb;
    throw new TypeError(`${verb.name} is one-way; use send, or give the verb a response codec`);
  }

  /**
   * Encodes a payload that will be sent later, or more than once. Returns the encoded payload, or
   * the reason for refusing the message if encoding failed. If `pool` is given, the buffer of a
   * large payload comes from that pool.
   */
  capture(verb: VerbDefinition, value: unknown, to: Endpoint, pool?: BufferPool): Captured {
    try {
      this.#limitSharing();
      return new KeptPayload(this.#outbound.encoder.own(verb.codec, value, pool));
    } catch (error) {
      return { refusal: this.#outbound.encodingRefusal(error, to, verb.name) };
    }
  }

  /** Sends a request and resolves to its reply. Invalid arguments throw synchronously. */
  request(
    verb: VerbDefinition,
    value: unknown,
    peer: Endpoint,
    options?: RequestOptions,
  ): Promise<unknown> {
    if (options !== undefined) checkKeys("The options object", options, REQUEST_OPTIONS);
    const call = new Call(verb, peer, options ?? NO_OPTIONS);
    call.direct = true;
    return this.call(call, value, undefined);
  }

  /**
   * Like `request`, for a call that has already been validated. `captured` is the result of
   * `capture`, if the payload has already been encoded. Throws if the call has already been
   * aborted.
   */
  call(call: Call, value: unknown, captured: Captured | undefined): Promise<unknown> {
    const reply = this.#send(call, value, captured);
    return call.parentSignal
      ? tallyCall(call.parentSignal, reply, () => call.attemptsThatMayRun.length > 0)
      : reply;
  }

  #send(call: Call, value: unknown, captured: Captured | undefined): Promise<unknown> {
    const { hooks, local } = this.#parts;
    const now = this.#startOf(call.timeoutMs);
    const deadline = now + call.timeoutMs;
    if (hooks.interceptors.request.length === 0 || local.phase === "closed") {
      return this.attempt(call, call.headers, value, captured, deadline, now);
    }
    call.throwIfAborted();
    // A call that began before a graceful shutdown may still be sent when its interceptors call
    // `next`. Only calls that are marked `nested` are sent during a shutdown, so this call gets the
    // mark.
    call.allowedInShutdown ||= !local.stopping;
    return new InterceptedRequest(this.#parts, this, call, value, captured, deadline).run();
  }

  /** Sends a request once, without running interceptors. */
  attempt(
    call: Call,
    headers: Call["headers"],
    value: unknown,
    captured: Captured | undefined,
    deadline: number,
    now: number = this.#startOf(call.timeoutMs),
  ): Promise<unknown> {
    const { verb, peer, connection } = call;
    call.throwIfAborted();
    const route = captured || headers || connection ? routeOf(call, headers, captured) : undefined;
    const id = this.#parts.requests.nextId();
    const outgoing = new OutboundMessage(verb, id, CALL_BACK_ON_FAILURE, deadline, peer, route);
    const reply = this.#expect(outgoing, now, call.direct);
    const request = outgoing.request!;
    call.recordAttempt(request);
    request.failFast = call.failFast ?? request.failFast;
    if (call.parentSignal !== undefined) this.#parts.requests.markNested(request);
    if (call.abortable) this.#watch(call, request);
    this.submit(outgoing, value, now, call.allowedInShutdown);
    return reply;
  }

  /**
   * Sends a message for which no reply is awaited, and returns whether it was queued. `nested` says
   * that a handler is sending the message, which may then be sent during a graceful shutdown.
   */
  send(
    message: Message,
    to: EndpointLike,
    route: SendOptions,
    nested: boolean = false,
  ): boolean {
    const { local, totals } = this.#parts;
    local.use("send");
    const verb = this.#parts.verbs.use(verbOf(message));
    const peer = this.endpoint(to);
    const now = this.#parts.clock.now();
    const outcome = this.#parts.hooks.interceptors.send.length > 0
      ? new SendOutcome(false)
      : undefined;
    try {
      const outgoing = this.outgoing(message, peer, now, route, outcome);
      const mayLeave = !local.stopping || verb.isResponse || nested && local.phase !== "closed";
      const refusal = mayLeave ? route.refusal : SHUTTING_DOWN;
      const drop = refusal === undefined
        ? this.#outbound.send(outgoing, message.payload, now, this.#nameOf(message))
        : this.#outbound.refuse(outgoing, refusal);
      if (!verb.isResponse) totals.callers.of(verb.name).count(drop?.reason ?? "OK");
      outcome?.settle(drop && new RequestFailure(drop.reason as RequestFailureReason, drop.detail));
      return drop === undefined;
    } catch (error) {
      outcome?.settle(error);
      throw error;
    }
  }

  /** Runs the `send` interceptors, and builds the outbound form of a message. */
  outgoing(
    message: Message,
    peer: Endpoint,
    now: number,
    route: SendOptions,
    outcome: SendOutcome | undefined,
  ): OutboundMessage {
    const { requests, events, hooks: { interceptors } } = this.#parts;
    const { verb, payload, params, flags, localAddress, expiresAt = now + message.timeoutMs } =
      message;
    const requestOrigin = verb.isResponse ? requestOriginOf(message) : undefined;
    let headers: ReadonlyMap<string, string | Uint8Array> = requestOrigin
      ? withVia(message.headers, requestOrigin, peer)!
      : message.headers;
    if (route.connection !== undefined) checkConnection(route.connection, verb);
    if (interceptors.send.length > 0 && !verb.isResponse) {
      const call: OutboundCall = { verb, peer, payload, headers: new Map(headers) };
      Reflect.set(call, SEND_OUTCOME, outcome);
      const report = (error: unknown): void => events.report("filter", error, peer, verb.name);
      try {
        for (const hook of interceptors.send) onRejection(hook(call), report);
      } catch (error) {
        throw outboundHookFailure(error, peer);
      }
      headers = copyHeaders(call.headers);
    }
    const bare = headers.size === 0 && Object.keys(params).length === 0;
    const id = message.id === 0 && !verb.isResponse ? requests.nextId() : message.id;
    const outgoing = new OutboundMessage(verb, id, flags, expiresAt, peer, {
      connection: route.connection,
      encoded: route.encoded,
      refusal: route.refusal,
      extras: bare ? undefined : { ...params, headers },
      returnAddress: requestOrigin?.from === peer ? requestOrigin.returnAddress : undefined,
      alias: verb.isResponse ? localAddress : undefined,
    });
    outgoing.sequenced &&= message.id === 0;
    return outgoing;
  }

  /**
   * Queues the message of a request that is already pending, or fails the request if it may not be
   * sent.
   */
  submit(outgoing: OutboundMessage, value: unknown, now: number, nested: boolean): void {
    const { requests, settings, local } = this.#parts;
    let { refusal } = outgoing.route;
    if (local.stopping && !nested) refusal ??= SHUTTING_DOWN;
    else if (requests.size > settings.limits.maxPendingRequests) refusal ??= TOO_MANY;
    if (outgoing.route.extras !== undefined) this.#limitSharing();
    if (refusal === undefined) this.#outbound.send(outgoing, value, now);
    else this.#outbound.refuse(outgoing, refusal);
  }

  /**
   * Registers a pending request for a message, and returns the promise of its reply. `direct` says
   * that the application awaits this promise itself, so a failure should get the caller's stack.
   */
  #expect(outgoing: OutboundMessage, now: number, direct: boolean): Promise<unknown> {
    const { verb, id, to, deadline } = outgoing;
    const reply = new Promise((resolve, reject) => {
      outgoing.request = new PendingRequest(
        verb,
        "payload",
        now,
        resolve,
        direct ? rejectWithCallersStack : reject,
      );
    });
    outgoing.request!.failFast = this.#parts.settings.failFast;
    this.#parts.requests.add(outgoing.request!, id, to, deadline);
    return direct ? traceable(reply) : reply;
  }

  /**
   * The verb name under which a message's errors are reported. A reply uses the name of its
   * request's verb.
   */
  #nameOf(message: Message): string {
    const requestOrigin = message.verb.isResponse ? requestOriginOf(message) : undefined;
    return (requestOrigin && this.#parts.verbs.request(requestOrigin.verbId) || message.verb).name;
  }

  /** Turns the encoder's use of shared slabs on or off. See {@link MAX_SLAB_USERS}. */
  #limitSharing(): void {
    const users = this.#parts.requests.size + this.kept.size;
    this.#outbound.encoder.slab.sharing = users < MAX_SLAB_USERS;
  }

  #watch(call: Call, request: PendingRequest): void {
    const { requests } = this.#parts;
    request.unwatch = call.watch(this.signals, (reason) => requests.abort(request, reason));
  }

  /**
   * The start time of a request, from the cheap clock unless the timeout is short or a latency
   * subscriber will measure the request.
   */
  #startOf(timeoutMs: number): number {
    const { clock, timers, hooks } = this.#parts;
    const precise = timeoutMs < MIN_TIMEOUT_FOR_CHEAP_CLOCK_MS || hooks.latencySubscribers.size > 0;
    return precise ? clock.now() : timers.recent();
  }
}

/**
 * The `onFailure` of a request that the application awaits directly. `onReply` is the `resolve`
 * function of the request's promise. Resolving that promise with `tracedRejection` rejects it, and
 * attaches the caller's stack trace to the error. It uses `this` so that no closure has to be
 * allocated for each request.
 */
function rejectWithCallersStack(this: PendingRequest, error: unknown): void {
  this.onReply(tracedRejection(error) as never);
}

function routeOf({ connection }: Call, headers: Call["headers"], captured?: Captured): SendOptions {
  const extras = headers?.size ? { headers } : undefined;
  return { connection, extras, encoded: captured?.encoded, refusal: captured?.refusal };
}

/**
 * Returns the verb of a message that the application passed in. Throws if the value is not a
 * message.
 */
export function verbOf(message: Message): VerbDefinition {
  return message?.verb ??
    invalid("The message", "a Message, as from Message.out(verb, payload)", message);
}
