// The `ws` package, for Node. Like any WebSocket, it matches replies by their order.

import { once } from "node:events";
import { WebSocket, WebSocketServer } from "ws";
import { type Call, InOrder } from "./peer.ts";

export async function serve(): Promise<string> {
  const server = new WebSocketServer({ host: "127.0.0.1", port: 0 });
  server.on("connection", (socket) => socket.on("message", (data) => socket.send(data)));
  await once(server, "listening");
  return `ws://127.0.0.1:${server.address().port}`;
}

export async function connect(url: string): Promise<Call> {
  const socket = new WebSocket(url);
  const replies = new InOrder();
  socket.on("message", (data) => replies.onMessage(data));
  await once(socket, "open");
  return (payload) => {
    socket.send(payload);
    return replies.expect(payload);
  };
}
