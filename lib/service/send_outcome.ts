import { sharedSymbol } from "../base/brand.ts";
import type { OutboundCall } from "../node/interceptors.ts";

/**
 * The property under which the call that a `send` interceptor receives stores its
 * {@link SendOutcome}.
 */
export const SEND_OUTCOME: symbol = sharedSymbol("send outcome");

/**
 * Lets the library's own `send` interceptors, such as tracing, learn how a message ended. A `send`
 * interceptor runs before the message is sent, so it has no other way to find out. A one-way
 * message ends when it is queued or refused, and a request with a callback ends with its reply or
 * its failure.
 */
export class SendOutcome {
  readonly awaitsReply: boolean;
  /** Each listener is called once, with the failure if there was one. */
  readonly listeners: ((failure: unknown) => void)[] = [];

  constructor(awaitsReply: boolean) {
    this.awaitsReply = awaitsReply;
  }

  settle(failure?: unknown): void {
    for (const listener of this.listeners.splice(0)) listener(failure);
  }
}

/** Returns the {@link SendOutcome} of the call that a `send` interceptor received. */
export function outcomeOf(call: OutboundCall): SendOutcome {
  return Reflect.get(call, SEND_OUTCOME);
}
