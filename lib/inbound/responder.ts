import type { ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailureReason } from "../base/errors.ts";
import { pingRequest } from "../codec/cassandra.ts";
import { failureHeaders } from "../message/failure.ts";
import { MessageFlag } from "../message/message.ts";
import { builtInVerb, type VerbDefinition } from "../message/verb.ts";
import { Verb } from "../message/verb_ids.ts";
import type { Core } from "../node/core.ts";
import type { Outbound, Route } from "../outbound/outbound.ts";
import { OutboundMessage } from "../outbound/outbound_message.ts";
import { probeReport } from "../wire/probe.ts";
import type { Delivery } from "./delivery.ts";

const FAILURE = builtInVerb(Verb.FAILURE_RSP)!;
const ECHO_REPLY = builtInVerb(Verb.ECHO_RSP)!;

/** What a failure's envelope and reason take, besides its description. */
const FAILURE_OVERHEAD_BYTES = 128;

/** Sends what a received message calls for: its reply, its failure, or its forwarded copies. */
export class Responder {
  readonly #core: Core;
  readonly #outbound: Pick<Outbound, "send">;

  constructor(core: Core, outbound: Pick<Outbound, "send">) {
    this.#core = core;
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
    const refusal = this.#outbound.send(
      answer(verb.reply, delivery),
      value,
      respondTo(delivery),
      now,
      route,
    );
    if (refusal?.reason === RequestFailureReason.TOO_LARGE) {
      this.fail(
        delivery,
        RequestFailureReason.TOO_LARGE,
        `the reply was not sent: ${refusal.detail}`,
      );
    } else if (refusal?.reason === RequestFailureReason.SERIALIZATION) {
      this.fail(delivery, RequestFailureReason.SERIALIZATION, "the reply could not be encoded");
    }
  }

  /** Sends a failure, if the sender asked to hear of one. */
  fail(delivery: Delivery, reason: RequestFailureReason, description?: string): void {
    if (!(delivery.flags & MessageFlag.CALL_BACK_ON_FAILURE)) return;
    const { maxHeaderBytes, maxMessageBytes } = this.#core.settings.limits;
    // A character takes up to three bytes.
    const room = Math.max(0, Math.min(maxHeaderBytes, maxMessageBytes) - FAILURE_OVERHEAD_BYTES) /
      3;
    const extras = { headers: failureHeaders(reason, description?.slice(0, room) || undefined) };
    this.#send(answer(FAILURE, delivery), reason, respondTo(delivery), {
      extras,
      alias: delivery.origin.alias,
    });
  }

  answerProbe(delivery: Delivery, now: number): void {
    const { peer, alias } = delivery.origin;
    const extras = probeReport((type) => peer.quietMs(type, now));
    this.#send(answer(ECHO_REPLY, delivery), undefined, peer.address, {
      extras,
      alias,
      internal: true,
    });
  }

  /** Passes the message on to each of its forwarding targets, which reply to the first sender. */
  forward(delivery: Delivery): void {
    const extras = { ...delivery.extras, forwardTo: undefined, respondTo: respondTo(delivery) };
    for (const { address, id = delivery.id } of delivery.extras!.forwardTo!) {
      const copy = new OutboundMessage(delivery.verb!, id, delivery.flags, delivery.deadline);
      this.#send(copy, delivery.payload, address, { extras });
    }
  }

  #send(message: OutboundMessage, value: unknown, to: Endpoint, route: Route): void {
    this.#outbound.send(message, value, to, this.#core.clock.now(), route);
  }
}

function answer(verb: VerbDefinition, { id, deadline }: Delivery): OutboundMessage {
  return new OutboundMessage(verb, id, 0, deadline);
}

function respondTo(delivery: Delivery): Endpoint {
  return delivery.extras?.respondTo ?? delivery.from;
}
