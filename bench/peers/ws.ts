// The `ws` package, for Node, at its fastest: the client's mask is zero, so nothing is masked. Like
// any WebSocket, it matches replies by their order. As deployed it has mutual TLS.

import { once } from "node:events";
import https from "node:https";
import { WebSocket, WebSocketServer } from "ws";
import { answerJson, credentials, inOrderAsJson } from "./deployed.ts";
import { type Call, InOrder } from "./peer.ts";

export async function serve(variant: string): Promise<string> {
  const tls = credentials();
  const server = https.createServer({ ...tls, requestCert: true });
  const reply = variant === "json" ? answerJson : (data: Uint8Array) => data;
  new WebSocketServer({ server }).on(
    "connection",
    (socket) => socket.on("message", (data) => socket.send(reply(data))),
  );
  await once(server.listen(0, "127.0.0.1"), "listening");
  return JSON.stringify({ url: `wss://127.0.0.1:${server.address().port}`, tls });
}

export async function connect(server: string, variant: string): Promise<Call> {
  const { url, tls } = JSON.parse(server);
  const socket = new WebSocket(url, { ...tls, generateMask: (mask: Uint8Array) => mask.fill(0) });
  await once(socket, "open");
  if (variant === "json") {
    const { call, onReply } = inOrderAsJson((text) => socket.send(text));
    socket.on("message", onReply);
    return call;
  }
  const replies = new InOrder();
  socket.on("message", (data) => replies.onMessage(data));
  return (payload) => {
    socket.send(payload);
    return replies.expect(payload);
  };
}
