// Deno's WebSocket. It has no ids or deadlines, so replies are matched by their order. As deployed
// it is secure, though its server cannot ask for a certificate, and the header goes in the JSON.

import { credentials, headers, type Row, TRACE, traced, withRows } from "./deployed.ts";
import { work } from "./overload.ts";
import { type Call, InOrder } from "./peer.ts";

const REPLIES: Record<string, (data: never) => ArrayBuffer | Uint8Array | string> = {
  "": (data: ArrayBuffer) => data,
  overload: (data: ArrayBuffer) => work(new Uint8Array(data)),
  deployed: (data: string) => {
    const { headers, row } = JSON.parse(data);
    return JSON.stringify(traced(headers[TRACE], row));
  },
};

export function serve(variant: string): Promise<string> {
  const { ca, ...tls } = variant === "deployed" ? credentials() : { ca: undefined };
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

export async function connect(server: string, _variant?: string): Promise<Call> {
  const { url, ca } = JSON.parse(server);
  const socket = new WebSocket(url, ca && { client: Deno.createHttpClient({ caCerts: [ca] }) });
  socket.binaryType = "arraybuffer";
  await new Promise((resolve, reject) =>
    Object.assign(socket, { onopen: resolve, onerror: reject })
  );
  if (ca) {
    const waiting: ((row: Row) => void)[] = [];
    socket.onmessage = ({ data }) => waiting.shift()!(JSON.parse(data));
    return withRows((row) => {
      socket.send(JSON.stringify({ headers: headers(), row }));
      return new Promise((resolve) => waiting.push(resolve));
    });
  }
  const replies = new InOrder();
  socket.onmessage = ({ data }) => replies.onMessage(new Uint8Array(data));
  return (payload) => {
    socket.send(payload);
    return replies.expect(payload);
  };
}
