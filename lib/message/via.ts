// Guards against forged replies. With a message's `respondTo` parameter, which names the address
// for the reply, node A can make node B send a reply to node C, under any message id that A
// chooses. C might mistake it for the reply to a request of its own. So a reply that does not go
// back to the request's sender carries a header that names the request's verb and sender, and C
// accepts the reply only if these match a request that C has made.

import type { Endpoint } from "../base/endpoint.ts";

const HEADER = "internode-via";

/** Identifies the request that a reply answers, by the request's verb and its sender. */
export interface Via {
  readonly verbId: number;
  readonly from: Endpoint;
}

type Headers = ReadonlyMap<string, Uint8Array>;

/**
 * Returns the headers for a reply that is sent to `to`. The `via` header is added unless `to` is
 * the request's sender.
 */
export function withVia<T>(
  headers: ReadonlyMap<string, T> | undefined,
  via: Via,
  to: Endpoint,
): ReadonlyMap<string, T | Uint8Array> | undefined {
  if (to === via.from) return headers;
  return new Map<string, T | Uint8Array>(headers).set(
    HEADER,
    new TextEncoder().encode(`${via.verbId} ${via.from}`),
  );
}

/** Parses a reply's `via` header. Returns `undefined` if the reply has none. */
export function viaOf(headers: Headers | undefined): Via | undefined {
  const value = headers?.get(HEADER);
  if (value === undefined) return undefined;
  const [verbId, from] = new TextDecoder().decode(value).split(" ");
  return { verbId: Number(verbId), from };
}
