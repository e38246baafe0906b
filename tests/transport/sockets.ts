import type { Socket, Transport } from "../../mod.ts";

export const LOOPBACK = { hostname: "127.0.0.1", port: 0 };

export function connect(transport: Transport, port: number): Promise<Socket> {
  return transport.connect({ ...LOOPBACK, port }, new AbortController().signal, LOOPBACK.hostname);
}

/** Both ends of a connection, opened. */
export async function socketPair(client: Transport, server: Transport = client) {
  const listener = await server.listen(LOOPBACK);
  try {
    const [dialled, accepted] = await Promise.all([
      connect(client, listener.port),
      listener.accept().then(async (socket) => (await socket.open?.(), socket)),
    ]);
    return { dialled, accepted, [Symbol.dispose]: () => (dialled.close(), accepted.close()) };
  } finally {
    listener.close();
  }
}
