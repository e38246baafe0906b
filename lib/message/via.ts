// With `respondTo`, one node can make a second send a reply to a third, under any id. So such a
// reply says what it answers, and the third node takes it only if that is what it had asked.

import type { Endpoint } from "../base/endpoint.ts";

const HEADER = "internode-via";

/** What a reply answers: the verb of the message, and the node that it came from. */
export interface Via {
  readonly verbId: number;
  readonly from: Endpoint;
}

type Headers = ReadonlyMap<string, Uint8Array>;

/** The headers of a reply that goes to `to`. */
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

/** What a reply says that it answers, if it was not sent to the sender of that. */
export function viaOf(headers: Headers | undefined): Via | undefined {
  const value = headers?.get(HEADER);
  if (value === undefined) return undefined;
  const [verbId, from] = new TextDecoder().decode(value).split(" ");
  return { verbId: Number(verbId), from };
}
