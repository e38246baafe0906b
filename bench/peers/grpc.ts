// Unary calls, or one server stream, on one reused channel.
// The payload is raw bytes or JSON, so no time goes to protobuf.

import { Buffer } from "node:buffer";
import grpc from "@grpc/grpc-js";
import { credentials, DEADLINE_MS, headers, TRACE, traced, withRows } from "./deployed.ts";
import { checkItem, item, ITEMS_PER_CALL } from "./items.ts";
import { USEFUL_MS, work, workInPool } from "./overload.ts";
import type { Call } from "./peer.ts";

const PATH = "/bench.Echo/Echo";
const OPTIONS = { "grpc.enable_channelz": 0 };
const raw = (bytes: Uint8Array): Buffer =>
  Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
const toJson = (value: unknown): Buffer => Buffer.from(JSON.stringify(value));
const fromJson = (bytes: Buffer) => JSON.parse(bytes.toString());
const pem = (text: string): Buffer => Buffer.from(text);

type Handler<T> = grpc.handleUnaryCall<T, T>;

const echo: Handler<Uint8Array> = (call, done) => done(null, call.request);
const echoTraced: Handler<unknown> = (call, done) =>
  done(null, traced(call.metadata.get(TRACE)[0], call.request));
/** It skips a call that it knows to be over, as gRPC's guide advises. */
const busy: Handler<Uint8Array> = (call, done) => {
  if (call.cancelled || Number(call.getDeadline()) <= Date.now()) {
    done({ code: grpc.status.DEADLINE_EXCEEDED });
  } else done(null, work(call.request));
};
const pooled: Handler<Uint8Array> = (call, done) =>
  void workInPool(call.request).then((reply) => done(null, reply));

/** It writes until it is pushed back. */
function sendItems(call: grpc.ServerWritableStream<Uint8Array, Uint8Array>): void {
  let index = 0;
  const fill = (): void => {
    while (call.write(item(index++)));
  };
  call.on("drain", fill);
  fill();
}

function readItems(client: grpc.Client): Call {
  const items = client.makeServerStreamRequest(PATH, raw, raw, item(0))[Symbol.asyncIterator]();
  let index = 0;
  return async (payload) => {
    for (let i = 0; i < ITEMS_PER_CALL; i++) checkItem((await items.next()).value, index++);
    return payload;
  };
}

export function serve(variant: string): Promise<string> {
  const server = new grpc.Server(OPTIONS);
  const tls = variant === "deployed" ? credentials() : undefined;
  if (tls) server.register(PATH, echoTraced, toJson, fromJson, "unary");
  else if (variant === "items") server.register(PATH, sendItems, raw, raw, "serverStream");
  else server.register(PATH, { overload: busy, pool: pooled }[variant] ?? echo, raw, raw, "unary");
  const pairs = tls ? [{ private_key: pem(tls.key), cert_chain: pem(tls.cert) }] : [];
  const security = tls
    ? grpc.ServerCredentials.createSsl(pem(tls.ca), pairs, true)
    : grpc.ServerCredentials.createInsecure();
  return new Promise((resolve, reject) => {
    server.bindAsync(
      "127.0.0.1:0",
      security,
      (error, port) => error ? reject(error) : resolve(JSON.stringify({ port, tls })),
    );
  });
}

export function connect(server: string, variant: string): Promise<Call> {
  const { port, tls } = JSON.parse(server);
  const security = tls
    ? grpc.credentials.createSsl(pem(tls.ca), pem(tls.key), pem(tls.cert))
    : grpc.credentials.createInsecure();
  const client = new grpc.Client(`127.0.0.1:${port}`, security, {
    ...OPTIONS,
    ...tls && { "grpc.ssl_target_name_override": "localhost" },
  });
  if (variant === "items") return Promise.resolve(readItems(client));
  const [write, read] = tls ? [toJson, fromJson] : [raw, raw];
  const timeoutMs = tls
    ? DEADLINE_MS
    : ["overload", "pool"].includes(variant)
    ? USEFUL_MS
    : Infinity;
  const ask = <T>(value: T): Promise<T> =>
    new Promise((resolve, reject) => {
      const metadata = new grpc.Metadata();
      if (tls) metadata.set(TRACE, headers()[TRACE]);
      client.makeUnaryRequest<T, T>(
        PATH,
        write as (value: T) => Buffer,
        read as (bytes: Buffer) => T,
        value,
        metadata,
        { deadline: Date.now() + timeoutMs },
        (error, reply) => error ? reject(error) : resolve(reply!),
      );
    });
  return Promise.resolve(tls ? withRows(ask) : ask);
}
