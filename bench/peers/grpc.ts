// Unary calls on one reused channel. The payload is raw bytes, so no time goes to protobuf.

import { Buffer } from "node:buffer";
import grpc from "@grpc/grpc-js";
import type { Call } from "./peer.ts";

const PATH = "/bench.Echo/Echo";
const OPTIONS = { "grpc.enable_channelz": 0 };
const raw = (bytes: Uint8Array): Buffer =>
  Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);

export function serve(): Promise<string> {
  const server = new grpc.Server(OPTIONS);
  const echo: grpc.handleUnaryCall<Uint8Array, Uint8Array> = (call, done) =>
    done(null, call.request);
  server.register(PATH, echo, raw, raw, "unary");
  return new Promise((resolve, reject) => {
    server.bindAsync(
      "127.0.0.1:0",
      grpc.ServerCredentials.createInsecure(),
      (error, port) => error ? reject(error) : resolve(`127.0.0.1:${port}`),
    );
  });
}

export function connect(address: string): Promise<Call> {
  const client = new grpc.Client(address, grpc.credentials.createInsecure(), OPTIONS);
  return Promise.resolve((payload) =>
    new Promise((resolve, reject) => {
      client.makeUnaryRequest(PATH, raw, raw, payload, (error, reply) =>
        error ? reject(error) : resolve(reply!));
    })
  );
}
