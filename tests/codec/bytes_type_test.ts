// `deno test` type-checks this file.

import assert from "node:assert/strict";
import {
  bytes,
  type Codec,
  DataInput,
  DataOutput,
  type Handler,
  type MessagingService,
  type PeerStream,
  Verb,
  type VerbDefinition,
} from "../../mod.ts";
import { Echo, simulated, Work } from "../support/cluster.ts";

export async function compiles(node: MessagingService, any: Uint8Array, stream: PeerStream) {
  const _codec: Codec<Uint8Array> = bytes;
  const _verb: VerbDefinition<Uint8Array, Uint8Array> = Echo;
  const handler: Handler<Uint8Array, Uint8Array> = () => any;
  node.handle(Echo, handler);
  node.handle(Echo, (payload) => payload.length > 0 ? payload : payload = any);
  let reply = await node.request(Echo, any, "a:1");
  new Blob([reply, await node.request(Verb.READ_REQ, any, "a:1")]);
  reply = any;
  new Blob([new DataInput(any).readBytes(), new DataOutput().toBytes()]);
  new Blob(await Array.fromAsync(stream.readable));
  stream.readable.pipeThrough(new DecompressionStream("gzip"));
  const _readable: ReadableStream<Uint8Array> = stream.readable;
  const _mock: PeerStream = { ...stream, readable: new ReadableStream<Uint8Array>() };
  // @ts-expect-error: it is still not `any`
  await node.request(Echo, new Uint16Array(), "a:1");
}

simulated("received bytes go to the platform's functions, and any can be sent", async (cluster) => {
  const [a, b] = await cluster.pair();
  b.handle(Work, async (payload) => new Uint8Array(await crypto.subtle.digest("SHA-256", payload)));
  const shared = new Uint8Array(new SharedArrayBuffer(3));
  const reply: Uint8Array<ArrayBuffer> = await a.request(Work, shared, b.address);
  assert.equal((await new Response(reply).bytes()).length, 32);
});
