import type { ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { MessageFlag } from "../message/message.ts";
import { builtInVerb, Verb } from "../message/verb.ts";
import { PendingRequest } from "../node/pending.ts";
import { OutboundMessage } from "../outbound/outbound_message.ts";
import type { Internals } from "../service/internals.ts";
import { PROBE } from "../wire/probe.ts";

const { CLOSED, NODE_DOWN } = RequestFailureReason;
const ECHO = builtInVerb(Verb.ECHO_REQ)!;
/** A health check that has no answer after this long is inconclusive. */
const TIMEOUT_MS = 2_000;
const CANCELLED = new Error("The group no longer needs this health check");

/**
 * The result of a health check. A peer that is shutting down counts as `down`. `nothing` means that
 * the check was inconclusive, for example because it timed out.
 */
export type CheckResult =
  | { readonly found: "up" | "nothing" }
  | { readonly found: "down"; readonly cause: unknown };

/** A health check that is under way. */
export interface HealthCheck {
  /** Resolves when the check has ended. It never rejects. */
  readonly result: Promise<CheckResult>;
  /** Cancels the check, whose result is then `nothing`. */
  cancel(): void;
}

/**
 * Sends a peer an `ECHO_REQ` on the given connection, which is one of the three to each peer:
 * urgent, small or large. This node's interceptors and filters do not see the request.
 */
export function startHealthCheck(
  { parts, outbound }: Internals,
  peer: Endpoint,
  connection: ConnectionType,
): HealthCheck {
  const { clock, requests, settings, peers, reachability } = parts;
  const { promise: result, resolve } = Promise.withResolvers<CheckResult>();
  const onFailure = (error: unknown): void => {
    if (!(error instanceof RequestFailure)) return resolve({ found: "nothing" });
    const { reason, remote, cause = error } = error;
    const down = remote ? reason === CLOSED : reason === NODE_DOWN || reachability.isDown(peer);
    resolve(down ? { found: "down", cause } : { found: remote ? "up" : "nothing" });
  };
  // The check must notice a peer that is shutting down, and how it does so depends on the peer.
  //
  // A "duplex" peer runs this library, and announces its shutdown in a GOODBYE control message. So
  // the request need only show that the peer is alive. It is marked as a probe, which the peer's
  // library answers without a handler, even during a shutdown.
  //
  // Any other peer sends no GOODBYE. So it gets a plain request, which it refuses if it is shutting
  // down.
  const duplex = settings.duplex && peers.get(peer)?.duplex !== false;
  const route = { connection, internal: true, extras: duplex ? PROBE : undefined };
  const [now, id] = [clock.now(), requests.nextId()];
  const flags = MessageFlag.CALL_BACK_ON_FAILURE;
  const message = new OutboundMessage(ECHO, id, flags, now + TIMEOUT_MS, peer, route);
  const request = new PendingRequest(ECHO, "probe", now, () => resolve({ found: "up" }), onFailure);
  request.failFast = true;
  message.request = request;
  requests.add(request, id, peer, message.deadline);
  outbound.send(message, undefined, now);
  return { result, cancel: () => requests.abort(request, CANCELLED) };
}
