// A probe checks that the connections to a peer still deliver. It is an ECHO request (Cassandra's
// liveness check) with the header `internode-probe`. A node of this library answers with the same
// header, which reports how long ago it last received anything on each of the requester's three
// connections (urgent, small and large). Cassandra ignores the header and sends its usual empty
// reply.

import { viewOf } from "../base/bytes.ts";
import { CONNECTION_TYPES, type ConnectionType } from "../base/connection_type.ts";
import type { Extras } from "../message/params.ts";

const HEADER = "internode-probe";
/** The reported time for a connection that is not open. */
const NO_CONNECTION = 0xffffffff;

/** The message parameters that turn an ECHO request into a probe. */
export const PROBE: Extras = { headers: new Map([[HEADER, new Uint8Array(0)]]) };

/** Whether an ECHO with these parameters is a probe. */
export function isProbe(extras: Extras | undefined): boolean {
  return extras?.headers?.has(HEADER) ?? false;
}

/**
 * Builds the parameters of a probe's reply: three 32-bit idle times in ms, for the urgent, small
 * and large connections. `quietMs` returns `Infinity` for a connection that is not open.
 */
export function probeReport(quietMs: (type: ConnectionType) => number): Extras {
  const report = new Uint8Array(4 * CONNECTION_TYPES.length);
  for (const type of CONNECTION_TYPES) {
    viewOf(report).setUint32(4 * (type - 1), Math.min(NO_CONNECTION, Math.floor(quietMs(type))));
  }
  return { headers: new Map([[HEADER, report]]) };
}

/**
 * Reads from a probe's reply how long, in ms, the peer has received nothing on one connection.
 * Returns `Infinity` if the peer does not have that connection open, and `undefined` if the reply
 * has no report.
 */
export function reportedQuietMs(
  headers: ReadonlyMap<string, Uint8Array>,
  type: ConnectionType,
): number | undefined {
  const report = headers.get(HEADER);
  if (report === undefined || report.length < 4 * type) return undefined;
  const quietMs = viewOf(report).getUint32(4 * (type - 1));
  return quietMs === NO_CONNECTION ? Infinity : quietMs;
}
