import type { ConnectionType } from "../base/connection_type.ts";
import { type Endpoint, isClient } from "../base/endpoint.ts";
import { RequestFailureReason } from "../base/errors.ts";
import { pingRequest } from "../codec/cassandra.ts";
import { failureHeaders, type FailureReport } from "../message/failure.ts";
import { MessageFlag, ORDERED_FLAG } from "../message/message.ts";
import { builtInVerb, type VerbDefinition } from "../message/verb.ts";
import { Verb } from "../message/verb_ids.ts";
import { withVia } from "../message/via.ts";
import type { DropReason } from "../node/counters.ts";
import type { Uses } from "../node/parts.ts";
import type { Outbound } from "../outbound/outbound.ts";
import { OutboundMessage, type SendOptions } from "../outbound/outbound_message.ts";
import { probeReport } from "../wire/probe.ts";
import type { InboundMessage } from "./inbound_message.ts";

type Needs = Uses<"settings" | "clock" | "requests" | "events">;

const { SERIALIZATION, TOO_LARGE } = RequestFailureReason;
const FAILURE = builtInVerb(Verb.FAILURE_RSP)!;
const ECHO_REPLY = builtInVerb(Verb.ECHO_RSP)!;

/**
 * Sends the messages that a received message causes: its reply, its failure, or forwarded copies.
 */
export class Responder {
  readonly #parts: Needs;
  readonly #outbound: Pick<Outbound, "send">;

  constructor(parts: Needs, outbound: Pick<Outbound, "send">) {
    this.#parts = parts;
    this.#outbound = outbound;
  }

  /**
   * Sends `value` as the reply to a message. If the reply cannot be sent, this returns the reason.
   * If the value is too large or cannot be encoded, the caller is sent a failure instead.
   */
  reply(message: InboundMessage, value: unknown, now: number): DropReason | undefined {
    const verb = message.verb!;
    if (verb.reply === undefined) return;
    // The payload of a PING names the connection on which the reply must travel.
    const connection = verb.codec === pingRequest ? message.payload as ConnectionType : undefined;
    const refusal = this.#outbound.send(
      answer(verb.reply, message, connection && { connection }),
      value,
      now,
      verb.name,
    );
    if (refusal?.reason === TOO_LARGE) {
      this.fail(message, {
        reason: TOO_LARGE,
        description: `the reply was not sent: ${refusal.detail}`,
      });
    } else if (refusal?.reason === SERIALIZATION) {
      this.fail(message, { reason: SERIALIZATION, description: "the reply could not be encoded" });
    }
    return refusal?.reason;
  }

  /** Sends a failure reply, if the message's flags ask for failures to be reported. */
  fail(message: InboundMessage, report: FailureReport): void {
    if (!(message.flags & MessageFlag.CALL_BACK_ON_FAILURE)) return;
    const { events, settings: { limits } } = this.#parts;
    // Headers count toward `limits.maxParams`. A reply to a node other than the sender gets one
    // more header from `withVia`, which names the forwarding node, so room is left for that header.
    const count = limits.maxParams - (respondTo(message) === message.from ? 0 : 1);
    const room = { count, bytes: Math.min(limits.maxHeaderBytes, limits.maxMessageBytes) };
    const onError = (error: unknown): void =>
      events.report("handler", error, message.from, message.verb?.name);
    const extras = { headers: failureHeaders(report, onError, room) };
    this.#send(answer(FAILURE, message, { extras }), report.reason);
  }

  /**
   * Answers a probe. A probe is an ECHO by which a sender checks whether its connections (urgent,
   * small and large) still deliver. The answer says how long nothing has arrived on each of them.
   */
  answerProbe({ id, deadline, origin }: InboundMessage, now: number): void {
    const { peer, alias, returnAddress } = origin;
    const route = {
      extras: probeReport((type) => peer.quietMs(type, now)),
      alias,
      returnAddress,
      internal: true,
    };
    this.#send(new OutboundMessage(ECHO_REPLY, id, 0, deadline, peer.address, route), undefined);
  }

  /**
   * Sends a copy of the message to each of its forwarding targets. The targets reply to the
   * message's sender, whatever `respondTo` the message came with. Honouring another address would
   * let the sender make these nodes acknowledge some other node's write. If the sender is a client
   * (a service that does not listen), it gets no replies from the targets.
   */
  forward(message: InboundMessage): void {
    // A client does not listen, so no target could reach it. The targets then reply to this node,
    // under a fresh id that matches no pending request, and their replies are discarded.
    const respondTo = isClient(message.from) ? undefined : message.from;
    const extras = { ...message.extras, forwardTo: undefined, respondTo };
    const { verb, deadline, payload } = message;
    const flags = message.flags & ~ORDERED_FLAG;
    // The copy is sent from the address that the original sender dialled, because the sender knows
    // this node by that address.
    const route = { extras, alias: message.origin.alias, relayed: true };
    for (const target of message.extras!.forwardTo!) {
      const id = respondTo ? target.id ?? message.id : this.#parts.requests.nextId();
      this.#send(new OutboundMessage(verb!, id, flags, deadline, target.address, route), payload);
    }
  }

  #send(message: OutboundMessage, value: unknown): void {
    this.#outbound.send(message, value, this.#parts.clock.now());
  }
}

/** Addresses a reply or a failure to the node that waits for it. */
function answer(
  verb: VerbDefinition,
  message: InboundMessage,
  extra?: SendOptions,
): OutboundMessage {
  const { id, deadline, origin } = message;
  const to = respondTo(message);
  let route = extra === undefined ? origin.route : { ...origin.route, ...extra };
  if (to !== message.from) {
    route = {
      ...route,
      returnAddress: undefined,
      extras: { headers: withVia(route.extras?.headers, message, to) },
    };
  }
  return new OutboundMessage(verb, id, 0, deadline, to, route);
}

/** The node that waits for the answer. For a forwarded message, that is the original sender. */
function respondTo(message: InboundMessage): Endpoint {
  return message.extras?.respondTo ?? message.from;
}
