// What a runtime allows under mutual TLS: bytes, or lines of JSON with one write in each turn, on one
// `node:tls` socket. It has no ids, deadlines, checksums or bounds.

import { once } from "node:events";
import type { AddressInfo } from "node:net";
import process from "node:process";
import tls from "node:tls";
import { answerJson, credentials, inOrderAsJson } from "./deployed.ts";
import { type Call, InOrder } from "./peer.ts";

/** Lines are written once they take this much, so that the other process can begin on them. */
const FLUSH_AT = 12_000;

/** Calls `onLine` with each line that arrives. Returns a function that sends a line. */
function lines(socket: tls.TLSSocket, onLine: (line: string) => void): (line: string) => void {
  let [partial, unsent] = ["", ""];
  socket.setEncoding("utf8").on("data", (chunk: string) => {
    const all = (partial + chunk).split("\n");
    partial = all.pop()!;
    for (const line of all) onLine(line);
  });
  const flush = (): void => {
    if (unsent !== "") socket.write(unsent);
    unsent = "";
  };
  return (line) => {
    if (unsent === "") process.nextTick(flush);
    if ((unsent += `${line}\n`).length > FLUSH_AT) flush();
  };
}

export async function serve(variant: string): Promise<string> {
  const pem = credentials();
  const server = tls.createServer({ ...pem, requestCert: true }, (socket) => {
    socket.setNoDelay(true).on("error", () => {});
    if (variant !== "json") return socket.on("data", (chunk) => socket.write(chunk));
    const send = lines(socket, (line) => send(answerJson(line)));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return JSON.stringify({ port: (server.address() as AddressInfo).port, ...pem });
}

export async function connect(server: string, variant: string): Promise<Call> {
  const socket = tls.connect({ host: "127.0.0.1", ...JSON.parse(server) });
  await once(socket.on("error", () => {}), "secureConnect");
  socket.setNoDelay(true);
  if (variant === "json") {
    const { call, onReply } = inOrderAsJson((line) => send(line));
    const send = lines(socket, onReply);
    return call;
  }
  const replies = new InOrder();
  socket.on("data", (chunk: Uint8Array) => replies.onBytes(chunk));
  return (payload) => {
    socket.write(payload);
    return replies.expect(payload);
  };
}
