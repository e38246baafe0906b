// Describes why a stream or a feed has failed, and converts between that description, the ABORT
// message that reports it to the other end, and the error that the application gets.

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

/**
 * The cause of a failure, without the name of the stream or feed that has failed. When a connection
 * is lost, all its feeds share one `Fault`, and each makes its own error from it with `failureOf`.
 */
export interface Fault extends RequestFailureOptions {
  readonly reason: RequestFailureReason;
  readonly detail: string;
  /**
   * Set if the failure came from load shedding (a refusal under overload), an interceptor, or a
   * call to another node.
   */
  readonly source?: FailureSource;
}

/** An abort that this end has decided on: the fault for this end, and the ABORT for the peer. */
export interface Abort {
  readonly fault: Fault;
  readonly message: StreamControlAbort;
}

/** Makes the error that the application gets. `title` names the stream or the feed. */
export function failureOf(title: string, peer: Endpoint, fault: Fault): RequestFailure {
  const message = `${title} with ${peer} failed with ${fault.reason}: ${fault.detail}`;
  return withSource(new RequestFailure(fault.reason, message, { ...fault, peer }), fault.source);
}

/**
 * Turns an error into an abort. If `cause` is a `RequestFailure` that the application or the
 * library has made here, the peer is sent its reason. For any other error, including the failure of
 * a call to another node, the peer is sent `UNKNOWN`. Errors that the handler of a request throws
 * are treated in the same way. `mayHaveRun` is reported to the peer, and says whether the handler
 * may have done any work.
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

/** Converts an ABORT from the peer into a fault. Throws if its parameters are malformed. */
export function readAbort(message: StreamControlAbort, rules: ParamRules): Fault {
  const reason = Object.values(RequestFailureReason).find((known) => known === message.reason) ??
    UNKNOWN;
  const detail = printable(message.description);
  try {
    const headers = headersOf(message.params, rules);
    const { code, details, mayHaveRun, source } = readFailure(0, headers);
    return { reason, detail, remote: true, mayHaveRun, code, details, source };
  } catch (cause) {
    // The ABORT's parameters (its code and details) exceed this node's size limits. That only shows
    // that the peer has higher limits than this node. That is no protocol error, so only this feed
    // fails, and not the whole connection.
    if (!(cause instanceof TooLargeError)) throw cause;
    const refusal = `the peer's failure (${reason}: ${detail}) was refused: ${cause.message}`;
    return { reason: TOO_LARGE, detail: refusal, cause };
  }
}
