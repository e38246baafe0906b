// Deno's own WebSocket. It has no ids or deadlines, so replies are matched by their order. As
// deployed it has TLS, though its server cannot ask for a certificate.

import { answerJson, credentials, overWebSocket } from "./deployed.ts";
import { work } from "./overload.ts";
import type { Call } from "./peer.ts";

const REPLIES: Record<string, (data: never) => ArrayBuffer | Uint8Array | string> = {
  "": (data: ArrayBuffer) => data,
  overload: (data: ArrayBuffer) => work(new Uint8Array(data)),
  bytes: (data: ArrayBuffer) => data,
  json: answerJson,
};

export function serve(variant: string): Promise<string> {
  const { ca, ...tls } = ["json", "bytes"].includes(variant) ? credentials() : { ca: undefined };
  const reply = REPLIES[variant];
  const options = { hostname: "127.0.0.1", port: 0, onListen() {}, ...tls };
  const server = Deno.serve(options, (request) => {
    const { socket, response } = Deno.upgradeWebSocket(request);
    socket.binaryType = "arraybuffer";
    socket.onmessage = ({ data }) => socket.send(reply(data as never) as string);
    return response;
  });
  const url = `${ca ? "wss" : "ws"}://127.0.0.1:${server.addr.port}`;
  return Promise.resolve(JSON.stringify({ url, ca }));
}

export function connect(server: string, variant?: string): Promise<Call> {
  const { url, ca } = JSON.parse(server);
  const socket = new WebSocket(url, ca && { client: Deno.createHttpClient({ caCerts: [ca] }) });
  return overWebSocket(socket, variant === "json");
}
