// Implements `notify` and `broadcast`, which send messages that have no reply.

import { checkKeys, invalid } from "../base/check.ts";
import type { EndpointLike } from "../base/endpoint.ts";
import { beginNestedCall, parentSignalOf } from "../base/nested_calls.ts";
import { checkParent } from "../message/handler.ts";
import { Message } from "../message/message.ts";
import type { VerbLike } from "../message/verb.ts";
import type { SendOptions } from "../outbound/outbound_message.ts";
import type { NotifyOptions } from "./call.ts";
import type { Caller } from "./caller.ts";

/**
 * Builds the message of a one-way verb. Throws for invalid arguments, or if the verb has a reply.
 */
function messageOf(verb: VerbLike, payload: unknown, options: NotifyOptions): Message {
  checkKeys("The options object", options, ["timeoutMs", "headers", "connection", "parent"]);
  const { timeoutMs, headers, parent } = options;
  checkParent(parent);
  const message = Message.out(verb, payload as never, { timeoutMs, headers });
  if (message.verb.reply === undefined && !message.verb.isResponse) return message;
  throw new TypeError(`${message.verb.name} is not one-way; use request`);
}

/**
 * Queues a message, and returns whether it was queued. If a handler (`parent`) sent the message,
 * this records that one of the handler's calls may have run. `RequestFailure.forwarded` then does
 * not tell that handler's caller that nothing has run.
 */
function send(
  caller: Caller,
  message: Message,
  to: EndpointLike,
  route: SendOptions,
  parent: NotifyOptions["parent"],
): boolean {
  const queued = caller.send(message, to, route, parent !== undefined);
  const signal = queued ? parentSignalOf(parent) : undefined;
  if (signal !== undefined) beginNestedCall(signal)(true);
  return queued;
}

/** Sends a one-way message. Returns whether it was queued. */
export function notify(
  caller: Caller,
  verb: VerbLike,
  payload: unknown,
  to: EndpointLike,
  options: NotifyOptions,
): boolean {
  const message = messageOf(verb, payload, options);
  const { connection, parent } = options;
  return send(caller, message, to, { connection }, parent);
}

/** Sends a one-way message to each peer, encoding it once. Returns whether each was queued. */
export function broadcast(
  caller: Caller,
  verb: VerbLike,
  payload: unknown,
  to: Iterable<EndpointLike>,
  options: NotifyOptions,
): boolean[] {
  const message = messageOf(verb, payload, options);
  if (typeof to === "string" || typeof to?.[Symbol.iterator] !== "function") {
    invalid("The peers", "a list of addresses", to);
  }
  const peers = Array.from(to, (peer) => caller.endpoint(peer));
  if (peers.length === 0) return [];
  const { encoded, refusal } = caller.capture(message.verb, payload, peers[0]);
  const route = { connection: options.connection, encoded, refusal };
  const errors: unknown[] = [];
  const accepted = peers.map((peer) => {
    try {
      return send(caller, message, peer, route, options.parent);
    } catch (error) {
      // If an interceptor throws for one peer, the others still get the message. The error is
      // thrown afterwards.
      errors.push(error);
      return false;
    }
  });
  if (errors.length > 0) throw errors[0];
  return accepted;
}
