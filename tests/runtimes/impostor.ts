// For Node, whose OpenSSL loads a key that only claims to match its certificate. It listens, prints
// its port, dials the port that it is told, and prints whether each end sent it anything.

import { once } from "node:events";
import type { AddressInfo } from "node:net";
import process from "node:process";
import { createInterface } from "node:readline";
import tls from "node:tls";
import { encodeInitiate } from "../../lib/wire/handshake_messages.ts";

const credentials = JSON.parse(process.argv[2]);
const versions = { min: 12, max: 12 };
const hello = {
  purpose: 2,
  framing: "crc",
  requestVersion: 12,
  versions,
  from: "127.0.0.1:1",
} as const;

function report(socket: tls.TLSSocket) {
  let heard = false;
  socket.on("error", () => {}).on("close", () => console.log(heard ? "trusted" : "refused"));
  return socket.on("data", () => (heard = true, socket.destroy()));
}

const server = tls.createServer(credentials, (socket) => (server.close(), report(socket)));
server.once("tlsClientError", () => (server.close(), console.log("refused")));
await once(server.listen(0, "127.0.0.1"), "listening");
console.log((server.address() as AddressInfo).port);
for await (const port of createInterface({ input: process.stdin })) {
  report(tls.connect({ ...credentials, host: "127.0.0.1", port: Number(port) }))
    .write(encodeInitiate(hello));
}
