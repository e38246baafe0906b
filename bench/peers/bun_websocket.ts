// Bun's own WebSocket, under TLS. Replies are matched by their order.

import { answerJson, credentials, overWebSocket } from "./deployed.ts";
import type { Call } from "./peer.ts";

declare const Bun: { serve(options: object): { port: number } };

export function serve(variant: string): Promise<string> {
  const tls = credentials();
  const reply = variant === "json" ? answerJson : (data: unknown) => data;
  const { port } = Bun.serve({
    hostname: "127.0.0.1",
    port: 0,
    tls: { ...tls, requestCert: true },
    fetch: (request: Request, server: { upgrade(request: Request): void }) =>
      void server.upgrade(request),
    websocket: {
      backpressureLimit: 1 << 28,
      message: (socket: { send(data: unknown): void }, data: string) =>
        void socket.send(reply(data)),
    },
  });
  return Promise.resolve(JSON.stringify({ url: `wss://127.0.0.1:${port}`, tls }));
}

export function connect(server: string, variant: string): Promise<Call> {
  const { url, tls } = JSON.parse(server);
  return overWebSocket(
    new WebSocket(url, { tls, perMessageDeflate: false } as never),
    variant === "json",
  );
}
