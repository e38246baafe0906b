// A probe is an ECHO with a header. Another node of this library answers it with how long each of
// the asker's connections has been quiet. Cassandra ignores the header and answers as usual.

import { viewOf } from "../base/bytes.ts";
import { CONNECTION_TYPES, type ConnectionType } from "../base/connection_type.ts";
import type { Extras } from "../message/params.ts";

const HEADER = "internode-probe";
const NO_CONNECTION = 0xffffffff;

/** What makes an ECHO a probe. */
export const PROBE: Extras = { headers: new Map([[HEADER, new Uint8Array(0)]]) };

/** Whether an ECHO with these parameters is a probe. */
export function isProbe(extras: Extras | undefined): boolean {
  return extras?.headers?.has(HEADER) ?? false;
}

/** The parameters of the answer: three 32-bit times, in the order of the connection types. */
export function probeReport(quietMs: (type: ConnectionType) => number): Extras {
  const report = new Uint8Array(4 * CONNECTION_TYPES.length);
  for (const type of CONNECTION_TYPES) {
    viewOf(report).setUint32(4 * (type - 1), Math.min(NO_CONNECTION, Math.floor(quietMs(type))));
  }
  return { headers: new Map([[HEADER, report]]) };
}

/** How long a connection has been quiet, if the answer has a report. */
export function reportedQuietMs(
  headers: ReadonlyMap<string, Uint8Array>,
  type: ConnectionType,
): number | undefined {
  const report = headers.get(HEADER);
  if (report === undefined || report.length < 4 * type) return undefined;
  const quietMs = viewOf(report).getUint32(4 * (type - 1));
  return quietMs === NO_CONNECTION ? Infinity : quietMs;
}
