// What every contender does in the scenario "as deployed".

import { Identity } from "../../tests/support/certificates.ts";
import { type Call, InOrder } from "./peer.ts";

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

/** A server's answer to a request of {@link inOrderAsJson}. */
export function answerJson(request: string | Uint8Array): string {
  const { headers, row } = JSON.parse(request as string);
  return JSON.stringify(traced(headers[TRACE], row));
}

/** Calls for a transport that has neither headers nor ids. The header goes in the JSON. */
export function inOrderAsJson(
  send: (request: string) => void,
): { call: Call; onReply(reply: string): void } {
  const waiting: ((row: Row) => void)[] = [];
  const call = withRows((row) => {
    send(JSON.stringify({ headers: headers(), row }));
    return new Promise((resolve) => waiting.push(resolve));
  });
  return { call, onReply: (reply) => waiting.shift()!(JSON.parse(reply)) };
}

/** Calls over a standard WebSocket, with records as JSON or with bytes. */
export async function overWebSocket(socket: WebSocket, asJson: boolean): Promise<Call> {
  socket.binaryType = "arraybuffer";
  await new Promise((resolve, reject) =>
    Object.assign(socket, { onopen: resolve, onerror: reject })
  );
  if (asJson) {
    const { call, onReply } = inOrderAsJson((request) => socket.send(request));
    socket.onmessage = ({ data }) => onReply(data);
    return call;
  }
  const replies = new InOrder();
  socket.onmessage = ({ data }) => replies.onMessage(new Uint8Array(data));
  return (payload) => {
    socket.send(payload);
    return replies.expect(payload);
  };
}
