// A loop over the sockets of the `ws` package, for Node. Each subscriber has a socket.

import { once } from "node:events";
import { WebSocket, WebSocketServer } from "ws";
import { Audience, ITEMS_PER_BURST, SUBSCRIBERS } from "./fan.ts";
import { item } from "./items.ts";
import type { Call } from "./peer.ts";

export async function serve(): Promise<string> {
  const server = new WebSocketServer({ host: "127.0.0.1", port: 0 });
  let index = 0;
  const publish = (): void => {
    for (let i = 0; i < ITEMS_PER_BURST; i++) {
      const bytes = item(index++);
      for (const socket of server.clients) socket.send(bytes);
    }
  };
  server.on("connection", (socket) => socket.on("message", publish));
  await once(server, "listening");
  return `ws://127.0.0.1:${server.address().port}`;
}

export async function connect(url: string): Promise<Call> {
  const audience = new Audience();
  const sockets: WebSocket[] = [];
  for (let i = 0; i < SUBSCRIBERS; i++) {
    sockets.push(new WebSocket(url).on("message", audience.subscriber()));
    await once(sockets[i], "open");
  }
  return audience.call(() => sockets[0].send(""));
}
