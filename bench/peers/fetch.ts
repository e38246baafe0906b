// `fetch` to `Deno.serve`, over pooled keep-alive connections.

import type { Call } from "./peer.ts";

export function serve(): Promise<string> {
  const options = { hostname: "127.0.0.1", port: 0, onListen() {} };
  const server = Deno.serve(options, async (request) => new Response(await request.bytes()));
  return Promise.resolve(`http://127.0.0.1:${server.addr.port}`);
}

export function connect(url: string): Promise<Call> {
  return Promise.resolve(async (body) =>
    (await fetch(url, { method: "POST", body: body as BodyInit })).bytes()
  );
}
