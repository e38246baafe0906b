import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailureReason } from "../base/errors.ts";
import type { HandlerContext } from "../message/handler.ts";
import { headerText, type Message } from "../message/message.ts";
import type { Uses } from "../node/parts.ts";
import type { PeerCertificate } from "../transport/transport.ts";
import type { InboundMessage } from "./inbound_message.ts";

type Needs = Uses<"clock" | "timers">;

/** The view of a delivery that a handler gets. All that is costly is made only when it is read. */
export class InboundContext implements HandlerContext {
  readonly #parts: Needs;
  readonly #delivery: InboundMessage;
  #message: Message | undefined = undefined;

  constructor(parts: Needs, delivery: InboundMessage) {
    this.#parts = parts;
    this.#delivery = delivery;
  }

  get from(): Endpoint {
    return this.#delivery.from;
  }

  get certificate(): PeerCertificate | undefined {
    return this.#delivery.origin.certificate;
  }

  get message(): Message {
    return this.#message ??= this.#delivery.toMessage();
  }

  get timeLeftMs(): number {
    return Math.max(0, this.#delivery.deadline - this.#parts.clock.now());
  }

  get signal(): AbortSignal {
    const delivery = this.#delivery;
    if (delivery.controller === undefined) {
      delivery.controller = new AbortController();
      const expire = (): void =>
        delivery.abort(RequestFailureReason.TIMEOUT, "The message has expired");
      if (this.timeLeftMs === 0) expire();
      else if (!delivery.ended) delivery.timer = this.#parts.timers.at(delivery.deadline, expire);
    }
    return delivery.controller.signal;
  }

  /** A getter, so that the function also works when it is taken from the context. */
  get header(): (name: string) => string | undefined {
    const headers = this.#delivery.extras?.headers;
    return (name) => headerText(headers, name);
  }
}
