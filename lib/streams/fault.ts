// Why a stream or a feed has failed, and the ABORT message that tells the other end.

import { EMPTY } from "../base/bytes.ts";
import type { Endpoint } from "../base/endpoint.ts";
import {
  RequestFailure,
  type RequestFailureOptions,
  RequestFailureReason,
  TooLargeError,
} from "../base/errors.ts";
import { messageOf, printable } from "../base/text.ts";
import {
  failureHeaders,
  type FailureSource,
  readFailure,
  reportOf,
  withSource,
} from "../message/failure.ts";
import { encodeParams, type ParamRules } from "../message/params.ts";
import type { Uses } from "../node/parts.ts";
import { headersOf, type StreamControlAbort, StreamControlKind } from "./control.ts";

const { TOO_LARGE, UNKNOWN } = RequestFailureReason;

/** The cause of a failure. All the feeds of a lost connection share one. */
export interface Fault extends RequestFailureOptions {
  readonly reason: RequestFailureReason;
  readonly detail: string;
  readonly source?: FailureSource;
}

/** An abort by this end: the local fault, and the text and parameters of its ABORT message. */
export interface Abort {
  readonly fault: Fault;
  readonly message: StreamControlAbort;
}

/** The error that the application gets. `title` names the stream or the feed. */
export function failureOf(title: string, peer: Endpoint, fault: Fault): RequestFailure {
  const message = `${title} with ${peer} failed with ${fault.reason}: ${fault.detail}`;
  return withSource(new RequestFailure(fault.reason, message, { ...fault, peer }), fault.source);
}

/**
 * Describes an abort. As with a verb's handler, the peer is told the reason only of a
 * `RequestFailure` that does not come from a nested call. `mayHaveRun` is for the peer.
 */
export function abortOf(
  { events, local: { rules } }: Uses<"events" | "local">,
  peer: Endpoint | undefined,
  cause: unknown,
  mayHaveRun: boolean,
): Abort {
  const { reason, code, details, source, description = "" } = reportOf(cause);
  const text = cause instanceof RequestFailure ? description.slice(0, 1024) : "the peer aborted it";
  const onError = (error: unknown): void => events.report("handler", error, peer);
  const report = { reason: UNKNOWN, code, details, mayHaveRun, source };
  const headers = failureHeaders(report, onError, {
    count: rules.maxParams,
    bytes: rules.maxHeaderBytes,
  });
  const params = encodeParams({ headers }, 0, rules) ?? EMPTY;
  return {
    fault: { reason, detail: messageOf(cause), cause },
    message: { kind: StreamControlKind.ABORT, reason, description: text, params },
  };
}

/** The fault that a peer's ABORT reports. */
export function readAbort(message: StreamControlAbort, rules: ParamRules): Fault {
  const reason = Object.values(RequestFailureReason).find((known) => known === message.reason) ??
    UNKNOWN;
  const detail = printable(message.description);
  try {
    const headers = headersOf(message.params, rules);
    const { code, details, mayHaveRun, source } = readFailure(0, headers);
    return { reason, detail, remote: true, mayHaveRun, code, details, source };
  } catch (cause) {
    // A peer with higher limits has not broken the protocol, so its other feeds go on.
    if (!(cause instanceof TooLargeError)) throw cause;
    const refusal = `the peer's failure (${reason}: ${detail}) was refused: ${cause.message}`;
    return { reason: TOO_LARGE, detail: refusal, cause };
  }
}
