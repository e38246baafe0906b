// Implements `sendWithCallback` and `sendWriteWithCallback`, which report a request's outcome to a
// callback object, as Cassandra's API does.

import { assertInvariant } from "../base/assert.ts";
import { checkMethods } from "../base/check.ts";
import type { ConnectionType } from "../base/connection_type.ts";
import type { Endpoint, EndpointLike } from "../base/endpoint.ts";
import { type RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { Scope } from "../base/scope.ts";
import { createMessage, type Message, MessageFlag } from "../message/message.ts";
import type { VerbDefinition } from "../message/verb.ts";
import type { Uses } from "../node/parts.ts";
import { PendingRequest } from "../node/pending.ts";
import type { OutboundMessage } from "../outbound/outbound_message.ts";
import { type Caller, verbOf } from "./caller.ts";
import type { WriteOutcome } from "./hints.ts";
import { SendOutcome } from "./send_outcome.ts";

/**
 * Receives the outcome of `sendWithCallback` or `sendWriteWithCallback`. For each peer that is
 * asked, exactly one of the methods is called, exactly once.
 */
export interface RequestCallback<Response = unknown> {
  /** Called with the peer's reply. */
  onResponse(message: Message<Response, never>): unknown;
  /**
   * Called when the request to `from` has failed. `failure` is the error with which `request` would
   * have rejected.
   */
  onFailure(from: Endpoint, reason: RequestFailureReason, failure: RequestFailure): unknown;
}

type Needs = Uses<"settings" | "clock" | "local" | "requests" | "events" | "hooks">;

/**
 * Sends a request whose outcome goes to a callback. If `options.write` is true, the callback also
 * gets an outcome for each of the message's `forwardTo` targets.
 */
export function sendWithCallback(
  parts: Needs,
  caller: Caller,
  message: Message,
  to: EndpointLike,
  callback: RequestCallback,
  options: { connection?: ConnectionType; write?: boolean; allowHints?: boolean },
): void {
  const { clock, requests, settings, hooks } = parts;
  const verb = caller.twoWay(verbOf(message), "sendWithCallback");
  checkMethods("The callback", callback, ["onResponse", "onFailure"]);
  const peer = caller.endpoint(to);
  const { forwardTo = [], ...params } = message.params;
  if (options.write && forwardTo.length > 0 && parts.local.address === undefined) {
    // This node does not listen, so a forwarding target could not reply to it. It therefore sends a
    // copy directly to each target.
    const copy = createMessage({ ...message, params });
    const targets = new Set([peer, ...forwardTo.map(({ address }) => address)]);
    return targets.forEach((to) => sendWithCallback(parts, caller, copy, to, callback, options));
  }
  const now = clock.now();
  const captured = options.allowHints ? caller.capture(verb, message.payload, peer) : undefined;
  const route = {
    connection: options.connection,
    encoded: captured?.encoded,
    refusal: captured?.refusal,
  };
  const outcome = hooks.interceptors.send.length > 0 ? new SendOutcome(true) : undefined;
  const request = new CallbackRequest(parts, verb, callback, now);
  const carrier = request.expect(peer, outcome);
  let outgoing: OutboundMessage;
  try {
    outgoing = caller.outgoing(message, peer, now, route, outcome);
    requests.add(carrier, outgoing.id, peer, outgoing.deadline);
  } catch (error) {
    outcome?.settle(error);
    throw error;
  }
  outgoing.request = carrier;
  outgoing.flags |= MessageFlag.CALL_BACK_ON_FAILURE;
  carrier.failFast = settings.failFast;
  if (params.respondTo !== undefined) carrier.carrier = carrier;
  for (const { address, id = outgoing.id } of options.write ? forwardTo : []) {
    if (requests.find(id, address) !== undefined) continue;
    requests.addForwarded(request.expect(address), id, address, carrier);
  }
  if (captured?.encoded !== undefined) {
    for (const [each] of request.hints) {
      request.hints.set(each, caller.hints.keep(message, captured, each.entry.peer));
    }
  }
  caller.submit(outgoing, message.payload, now, false);
  request.onSubmitted();
}

/**
 * Passes the outcomes of one call to its callback. It deliberately holds no reference to the
 * payload, since it lives until the last reply.
 */
class CallbackRequest {
  /**
   * The pending request for each peer, mapped to the function that reports its outcome to `Hints`
   * if hints are allowed. The first is the "carrier": the request that is really sent, and which
   * its receiver forwards to the other peers.
   */
  readonly hints = new Map<PendingRequest, WriteOutcome | undefined>();
  readonly #parts: Needs;
  readonly #verb: VerbDefinition;
  readonly #callback: RequestCallback;
  readonly #sentAt: number;
  /** The async context of the call, in which the callback runs. */
  readonly #scope = new Scope();
  /**
   * The `onFailure` calls for failures that occur while the request is still being submitted.
   * `onSubmitted` runs them and unsets this field.
   */
  #earlyFailures: (() => void)[] | undefined = [];

  constructor(parts: Needs, verb: VerbDefinition, callback: RequestCallback, sentAt: number) {
    this.#parts = parts;
    this.#verb = verb;
    this.#callback = callback;
    this.#sentAt = sentAt;
  }

  /** Creates the pending request for the reply of one peer. */
  expect(from: Endpoint, outcome?: SendOutcome): PendingRequest {
    const onReply = (reply: Message<unknown, never>): void => {
      outcome?.settle();
      this.hints.get(request)?.();
      this.#call(from, () => this.#callback.onResponse(reply));
    };
    const onFailure = (failure: RequestFailure): void => {
      outcome?.settle(failure);
      this.#fail(request, from, failure);
    };
    const request = new PendingRequest(this.#verb, "message", this.#sentAt, onReply, onFailure);
    this.hints.set(request, undefined);
    return request;
  }

  onSubmitted(): void {
    const earlyFailures = this.#earlyFailures!;
    this.#earlyFailures = undefined;
    for (const report of earlyFailures) this.#parts.events.runOrDefer(report);
  }

  #fail(request: PendingRequest, from: Endpoint, failure: RequestFailure): void {
    const { events, requests } = this.#parts;
    const report = (): void => {
      assertInvariant(
        this.#earlyFailures === undefined,
        "a failure callback runs only after its request has been fully submitted",
      );
      this.#call(from, () => this.#callback.onFailure(from, failure.reason, failure));
    };
    this.hints.get(request)?.(failure);
    if (this.#earlyFailures === undefined) events.defer(report);
    else this.#earlyFailures.push(report);
    if (failure.mayHaveRun) return;
    // This request certainly did not run. If it is the carrier, its receiver never forwarded it, so
    // the requests for the forwarded copies must fail as well.
    for (const other of this.hints.keys()) {
      if (other.carrier === request) {
        requests.fail(
          other,
          failure.remote ? RequestFailureReason.CLOSED : failure.reason,
          `it was to go by way of ${from}`,
        );
      }
    }
  }

  #call(from: Endpoint, work: () => unknown): void {
    this.#parts.events.guard("callback", () => this.#scope.run(work), from, this.#verb.name);
  }
}
