// This library, with its defaults unless the variant names a change.

import { cbor } from "../../cbor.ts";
import {
  bytes,
  defineVerb,
  json,
  type MessagingOptions,
  MessagingService,
  pooledBytes,
} from "../../mod.ts";
import { credentials, type Row, withRows } from "./deployed.ts";
import { type Call, InOrder } from "./peer.ts";

const Echo = defineVerb({ id: 1000, name: "ECHO_BYTES", request: bytes, response: bytes });
const Urgent = defineVerb({
  id: 1001,
  name: "URGENT",
  request: bytes,
  response: bytes,
  priority: "urgent",
});

const ROW_VERBS = {
  json: defineVerb({ id: 1002, name: "JSON", request: json<Row>(), response: json<Row>() }),
  cbor: defineVerb({ id: 1003, name: "CBOR", request: cbor<Row>(), response: cbor<Row>() }),
};
const Pooled = defineVerb({
  id: 1004,
  name: "POOLED",
  request: pooledBytes,
  response: pooledBytes,
});

async function start(variant: string, tls: MessagingOptions["tls"]): Promise<MessagingService> {
  const service = new MessagingService({
    port: 0,
    tls,
    framing: variant.includes("lz4") ? "lz4" : "crc",
  });
  service.handle(Echo, (payload) => payload);
  service.handle(Pooled, (payload) => payload);
  service.handle(Urgent, (payload) => payload);
  for (const verb of Object.values(ROW_VERBS)) service.handle(verb, (row) => row);
  service.handleStream("echo", ({ readable, writable }) => {
    const writer = writable.getWriter();
    return readAll(readable, variant, (chunk) => writer.write(chunk));
  });
  await service.listen();
  return service;
}

export async function serve(variant: string): Promise<string> {
  const tls = variant.includes("tls") ? credentials() : undefined;
  const count = Number(/^(\d+) peers$/.exec(variant)?.[1] ?? 1);
  const services = await Promise.all(Array.from({ length: count }, () => start(variant, tls)));
  return JSON.stringify({ addresses: services.map(({ address }) => address), tls });
}

export async function connect(server: string, variant: string): Promise<Call> {
  const { addresses, tls } = JSON.parse(server);
  const service = await start(variant, tls);
  const [to] = addresses;
  if (variant.endsWith("stream")) return await overStream(service, to, variant);
  if (variant.includes("pooledBytes")) {
    return (payload, urgent) => service.request(urgent ? Urgent : Pooled, payload, to);
  }
  if (variant === "json" || variant === "cbor") {
    const verb = ROW_VERBS[variant];
    return withRows((row) => service.request(verb, row, to));
  }
  if (addresses.length === 1) {
    return (payload, urgent) => service.request(urgent ? Urgent : Echo, payload, to);
  }
  // A worker's payload names its peer, so that each peer has the same number in flight.
  return (payload) =>
    service.request(Echo, payload, addresses[(payload[4] | payload[5] << 8) % addresses.length]);
}

/** A BYOB reader uses one buffer over and over, as the bare socket does. */
async function readAll(
  readable: ReadableStream<Uint8Array>,
  variant: string,
  use: (chunk: Uint8Array) => unknown,
) {
  if (variant !== "byob stream") {
    for await (const chunk of readable) await use(chunk);
    return;
  }
  const reader = readable.getReader({ mode: "byob" });
  for (let buffer = new ArrayBuffer(1 << 20);;) {
    const { value, done } = await reader.read(new Uint8Array(buffer));
    if (done) return;
    await use(value);
    buffer = value.buffer;
  }
}

async function overStream(service: MessagingService, to: string, variant: string): Promise<Call> {
  const { readable, writable } = await service.openStream("echo", to);
  const replies = new InOrder();
  const writer = writable.getWriter();
  readAll(readable, variant, (chunk) => replies.onBytes(chunk));
  return (payload) => {
    writer.write(payload);
    return replies.expect(payload);
  };
}
