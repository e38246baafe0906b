import { sharedSymbol } from "../base/brand.ts";
import type { OutboundCall } from "../node/interceptors.ts";

/** The key under which the call that a `send` interceptor sees keeps its {@link SendOutcome}. */
export const SEND_OUTCOME: symbol = sharedSymbol("send outcome");

/**
 * Tells the library's own `send` interceptors how a message has ended, which their return cannot.
 * A one-way message ends when it is queued or refused, and a request with a callback at its reply.
 */
export class SendOutcome {
  readonly awaitsReply: boolean;
  /** Each is called once, with the failure if there was one. */
  readonly listeners: ((failure: unknown) => void)[] = [];

  constructor(awaitsReply: boolean) {
    this.awaitsReply = awaitsReply;
  }

  settle(failure?: unknown): void {
    for (const listener of this.listeners.splice(0)) listener(failure);
  }
}

/** The outcome of the call that a `send` interceptor was given. */
export function outcomeOf(call: OutboundCall): SendOutcome {
  return Reflect.get(call, SEND_OUTCOME);
}
