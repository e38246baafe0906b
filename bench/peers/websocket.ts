// Deno's WebSocket. It has no ids or deadlines, so replies are matched by their order.

import { type Call, InOrder } from "./peer.ts";

export function serve(): Promise<string> {
  const server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, (request) => {
    const { socket, response } = Deno.upgradeWebSocket(request);
    socket.binaryType = "arraybuffer";
    socket.onmessage = ({ data }) => socket.send(data);
    return response;
  });
  return Promise.resolve(`ws://127.0.0.1:${server.addr.port}`);
}

export async function connect(url: string, _variant?: string): Promise<Call> {
  const socket = new WebSocket(url);
  const replies = new InOrder();
  socket.binaryType = "arraybuffer";
  socket.onmessage = ({ data }) => replies.onMessage(new Uint8Array(data));
  await new Promise((resolve, reject) =>
    Object.assign(socket, { onopen: resolve, onerror: reject })
  );
  return (payload) => {
    socket.send(payload);
    return replies.expect(payload);
  };
}
