// The limit: bytes through one TCP socket, with no framing, ids, checksums or allocation.

import { type Call, InOrder } from "./peer.ts";

const BUFFER_BYTES = 256 * 1024;

async function writeAll(conn: Deno.Conn, bytes: Uint8Array): Promise<void> {
  let at = await conn.write(bytes);
  while (at < bytes.length) at += await conn.write(bytes.subarray(at));
}

async function readAll(
  conn: Deno.TcpConn,
  onBytes: (buffer: Uint8Array, length: number) => void | Promise<void>,
) {
  const buffer = new Uint8Array(BUFFER_BYTES);
  try {
    for (let length; (length = await conn.read(buffer)) !== null;) await onBytes(buffer, length);
  } catch (error) {
    if (!(error instanceof Deno.errors.ConnectionReset)) throw error;
  }
}

export function serve(): Promise<string> {
  const listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  listener.accept().then((conn) => {
    conn.setNoDelay(true);
    return readAll(conn, (buffer, length) => writeAll(conn, buffer.subarray(0, length)));
  });
  return Promise.resolve(String(listener.addr.port));
}

export async function connect(port: string): Promise<Call> {
  const conn = await Deno.connect({ hostname: "127.0.0.1", port: Number(port) });
  const replies = new InOrder();
  conn.setNoDelay(true);
  let writing = Promise.resolve();
  readAll(conn, (buffer, length) => replies.onBytes(buffer, length));
  return (payload) => {
    writing = writing.then(() => writeAll(conn, payload));
    return replies.expect(payload);
  };
}
