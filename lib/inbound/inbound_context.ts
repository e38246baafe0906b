import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailureReason } from "../base/errors.ts";
import type { HandlerContext } from "../message/handler.ts";
import { headerText, type Message } from "../message/message.ts";
import type { Uses } from "../node/parts.ts";
import type { PeerCertificate } from "../transport/transport.ts";
import type { InboundMessage } from "./inbound_message.ts";

type Needs = Uses<"clock" | "timers">;

/**
 * The context that a handler receives beside its payload. The `message` object and the abort signal
 * are costly, so each is created only when a handler first reads it.
 */
export class InboundContext implements HandlerContext {
  readonly #parts: Needs;
  readonly #inbound: InboundMessage;
  #message: Message | undefined = undefined;

  constructor(parts: Needs, inbound: InboundMessage) {
    this.#parts = parts;
    this.#inbound = inbound;
  }

  get from(): Endpoint {
    return this.#inbound.from;
  }

  get certificate(): PeerCertificate | undefined {
    return this.#inbound.origin.certificate;
  }

  get message(): Message {
    return this.#message ??= this.#inbound.toMessage();
  }

  get timeLeftMs(): number {
    return Math.max(0, this.#inbound.deadline - this.#parts.clock.now());
  }

  get signal(): AbortSignal {
    const inbound = this.#inbound;
    if (inbound.controller === undefined) {
      inbound.controller = new AbortController();
      const expire = (): void =>
        inbound.abort(RequestFailureReason.TIMEOUT, "The message has expired");
      if (this.timeLeftMs === 0) expire();
      else if (!inbound.ended) inbound.timer = this.#parts.timers.at(inbound.deadline, expire);
    }
    return inbound.controller.signal;
  }

  /** This is a getter, not a method, so that it also works when destructured from the context. */
  get header(): (name: string) => string | undefined {
    const headers = this.#inbound.extras?.headers;
    return (name) => headerText(headers, name);
  }
}
