import { isDeclined, RequestFailureReason } from "../base/errors.ts";
import { isPooled } from "../codec/codecs.ts";
import { isThenable } from "../message/handler.ts";
import { runChain } from "../node/interceptors.ts";
import type { Parts } from "../node/parts.ts";
import type { InboundContext } from "./inbound_context.ts";
import type { InboundMessage } from "./inbound_message.ts";
import { NotRun } from "./not_run.ts";
import type { Responder } from "./responder.ts";

const { TIMEOUT } = RequestFailureReason;

/**
 * For each message whose payload is in a pooled buffer, how many calls of its handler are still
 * running. An interceptor may call the handler several times, and need not wait for it.
 */
const pooledRuns = new WeakMap<InboundMessage, number>();

/** Whether a handler that has outlived its interceptor may still be reading the pooled payload. */
export function isPayloadInUse(message: InboundMessage): boolean {
  return (pooledRuns.get(message) ?? 0) > 0;
}

function countRuns(message: InboundMessage, change: number): void {
  pooledRuns.set(message, (pooledRuns.get(message) ?? 0) + change);
}

/**
 * Runs a message through the `handle` interceptors to its handler or its worker, and returns the
 * result or a promise for it. A message with forwarding targets is forwarded once, and only after
 * every interceptor has let it through.
 */
export function intercept(
  parts: Parts,
  responder: Responder,
  message: InboundMessage,
  context: InboundContext,
): unknown {
  const { handle } = parts.hooks.interceptors;
  const { verb, handler, handOff } = message.registration!;
  const { payload, from: peer } = message;
  let forwards = message.extras?.forwardTo !== undefined;
  const last = (): unknown => {
    // An interceptor may have waited, so in the meantime the message may have been cancelled, have
    // expired, or have ended (been answered or dropped).
    if (message.ended || message.cancelled) {
      throw new NotRun("ABORTED", "the request has ended");
    }
    if (context.timeLeftMs === 0) throw new NotRun(TIMEOUT, "the message has expired");
    const forward = forwards
      ? () => (message.sideEffectCount++, responder.forward(message))
      : undefined;
    forwards = false;
    if (handOff !== undefined) return handOff(message, context, forward);
    forward?.();
    const result = handler(payload, context);
    if (!isPooled(verb.codec) || !isThenable(result)) return result;
    countRuns(message, 1);
    return Promise.resolve(result).finally(() => countRuns(message, -1));
  };
  if (handle.length === 0) return last();
  return runChain(handle, { verb, peer, payload, context }, () => counted(message, last));
}

/**
 * Calls `run`, and counts the call in `message.sideEffectCount`. The count is taken back if `run`
 * fails in a way which shows that the handler did nothing: it never ran, or it declined the
 * request.
 */
function counted(message: InboundMessage, run: () => unknown): unknown {
  const onError = (error: unknown): never => {
    if (error instanceof NotRun || isDeclined(error)) message.sideEffectCount--;
    throw error;
  };
  message.sideEffectCount++;
  try {
    const result = run();
    return isThenable(result) ? Promise.resolve(result).catch(onError) : result;
  } catch (error) {
    return onError(error);
  }
}
