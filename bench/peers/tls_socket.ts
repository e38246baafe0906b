// The limit under TLS: bytes through one `node:tls` socket, with no framing, ids or checksums.

import { once } from "node:events";
import type { AddressInfo } from "node:net";
import tls from "node:tls";
import { Identity } from "../../tests/support/certificates.ts";
import { type Call, InOrder } from "./peer.ts";

export async function serve(): Promise<string> {
  const credentials = new Identity("authority").issue();
  const server = tls.createServer(credentials, (socket) => {
    socket.setNoDelay(true).on("data", (chunk) => socket.write(chunk)).on("error", () => {});
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return JSON.stringify({ port: (server.address() as AddressInfo).port, ca: credentials.ca });
}

export async function connect(server: string): Promise<Call> {
  const socket = tls.connect({ host: "127.0.0.1", ...JSON.parse(server) }).setNoDelay(true);
  const replies = new InOrder();
  socket.on("data", (chunk: Uint8Array) => replies.onBytes(chunk)).on("error", () => {});
  await once(socket, "secureConnect");
  return (payload) => {
    socket.write(payload);
    return replies.expect(payload);
  };
}
