// What every contender does in the scenario "as deployed".

import { Identity } from "../../tests/support/certificates.ts";
import type { Call } from "./peer.ts";

/** The header that each call carries, and that each handler reads. */
export const TRACE = "traceparent";
const TRACE_VALUE = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";

export const DEADLINE_MS = 10_000;

/** The headers of one call. */
export function headers(): Record<string, string> {
  return { [TRACE]: TRACE_VALUE };
}

/** Returns `reply` if the header has arrived. */
export function traced<T>(header: unknown, reply: T): T {
  if (header !== TRACE_VALUE) throw new Error("The header differs from the caller's");
  return reply;
}

/** A certificate for both ends, with its key and its authority. */
export function credentials(): { cert: string; key: string; ca: string } {
  return new Identity("authority").issue();
}

/** About 128 bytes as JSON. */
export interface Row {
  tag: number;
  key: string;
  value: string;
  tags: string[];
}

/** Echoes a new record in place of each payload. */
export function withRows(ask: (row: Row) => Promise<Row>): Call {
  let tag = 0;
  return async (payload) => {
    const row = { tag: tag++, key: "user:0000012345", value: "v".repeat(56), tags: ["a", "b"] };
    if ((await ask(row)).tag !== row.tag) throw new Error("A wrong reply");
    return payload;
  };
}
