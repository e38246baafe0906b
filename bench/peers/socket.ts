// The limit: bytes through one TCP socket, with no framing, ids, checksums or allocation. The
// variant "two" replies on a second socket, as Cassandra's protocol must.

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

async function socketsFrom(
  open: () => Promise<Deno.TcpConn>,
  variant: string,
): Promise<Deno.TcpConn[]> {
  const first = await open();
  const sockets = [first, variant === "two" ? await open() : first];
  for (const conn of sockets) conn.setNoDelay(true);
  return sockets;
}

export function serve(variant: string): Promise<string> {
  const listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  socketsFrom(() => listener.accept(), variant).then(([requests, replies]) =>
    readAll(requests, (buffer, length) => writeAll(replies, buffer.subarray(0, length)))
  );
  return Promise.resolve(String(listener.addr.port));
}

export async function connect(port: string, variant: string): Promise<Call> {
  const [requests, echoes] = await socketsFrom(
    () => Deno.connect({ hostname: "127.0.0.1", port: Number(port) }),
    variant,
  );
  const replies = new InOrder();
  let writing = Promise.resolve();
  readAll(echoes, (buffer, length) => replies.onBytes(buffer, length));
  return (payload) => {
    writing = writing.then(() => writeAll(requests, payload));
    return replies.expect(payload);
  };
}
