import type { ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailureReason } from "../base/errors.ts";
import { pingRequest } from "../codec/cassandra.ts";
import { failureHeaders } from "../message/failure.ts";
import { MessageFlag } from "../message/message.ts";
import { builtInVerb, type VerbDefinition } from "../message/verb.ts";
import { Verb } from "../message/verb_ids.ts";
import { withVia } from "../message/via.ts";
import type { Uses } from "../node/parts.ts";
import type { Outbound } from "../outbound/outbound.ts";
import { OutboundMessage, type Route } from "../outbound/outbound_message.ts";
import { probeReport } from "../wire/probe.ts";
import type { Delivery } from "./delivery.ts";

type Needs = Uses<"settings" | "clock">;

const { SERIALIZATION, TOO_LARGE } = RequestFailureReason;
const FAILURE = builtInVerb(Verb.FAILURE_RSP)!;
const ECHO_REPLY = builtInVerb(Verb.ECHO_RSP)!;

/** What a failure's envelope and reason take, besides its description. */
const FAILURE_OVERHEAD_BYTES = 128;

/** Sends what a received message calls for: its reply, its failure, or its forwarded copies. */
export class Responder {
  readonly #parts: Needs;
  readonly #outbound: Pick<Outbound, "send">;

  constructor(parts: Needs, outbound: Pick<Outbound, "send">) {
    this.#parts = parts;
    this.#outbound = outbound;
  }

  reply(delivery: Delivery, value: unknown, now: number): void {
    const verb = delivery.verb!;
    if (verb.reply === undefined) return;
    const { alias } = delivery.origin;
    const connection = verb.codec === pingRequest ? delivery.payload as ConnectionType : undefined;
    const route = alias === undefined && connection === undefined
      ? undefined
      : { alias, connection };
    const refusal = this.#outbound.send(answer(verb.reply, delivery, route), value, now);
    if (refusal?.reason === TOO_LARGE) {
      this.fail(delivery, TOO_LARGE, `the reply was not sent: ${refusal.detail}`);
    } else if (refusal?.reason === SERIALIZATION) {
      this.fail(delivery, SERIALIZATION, "the reply could not be encoded");
    }
  }

  /** Sends a failure, if the sender asked to hear of one. */
  fail(delivery: Delivery, reason: RequestFailureReason, description?: string): void {
    if (!(delivery.flags & MessageFlag.CALL_BACK_ON_FAILURE)) return;
    const { maxHeaderBytes, maxMessageBytes } = this.#parts.settings.limits;
    // A character takes up to three bytes.
    const room = Math.max(0, Math.min(maxHeaderBytes, maxMessageBytes) - FAILURE_OVERHEAD_BYTES) /
      3;
    const extras = { headers: failureHeaders(reason, description?.slice(0, room) || undefined) };
    this.#send(answer(FAILURE, delivery, { extras, alias: delivery.origin.alias }), reason);
  }

  answerProbe({ id, deadline, origin: { peer, alias } }: Delivery, now: number): void {
    const route = { extras: probeReport((type) => peer.quietMs(type, now)), alias, internal: true };
    this.#send(new OutboundMessage(ECHO_REPLY, id, 0, deadline, peer.address, route), undefined);
  }

  /** Passes the message on to each of its forwarding targets, which reply to the first sender. */
  forward(delivery: Delivery): void {
    const extras = { ...delivery.extras, forwardTo: undefined, respondTo: respondTo(delivery) };
    const { verb, flags, deadline, payload } = delivery;
    // The first sender knows this node by the address that it dialled.
    const route = { extras, alias: delivery.origin.alias, relayed: true };
    for (const { address, id = delivery.id } of delivery.extras!.forwardTo!) {
      this.#send(new OutboundMessage(verb!, id, flags, deadline, address, route), payload);
    }
  }

  #send(message: OutboundMessage, value: unknown): void {
    this.#outbound.send(message, value, this.#parts.clock.now());
  }
}

function answer(verb: VerbDefinition, delivery: Delivery, route?: Route): OutboundMessage {
  const to = respondTo(delivery);
  if (to !== delivery.from) {
    route = { ...route, extras: { headers: withVia(route?.extras?.headers, delivery, to) } };
  }
  return new OutboundMessage(verb, delivery.id, 0, delivery.deadline, to, route);
}

function respondTo(delivery: Delivery): Endpoint {
  return delivery.extras?.respondTo ?? delivery.from;
}
