// `deno test` type-checks this file, and fails on a @ts-expect-error that is not needed.

import assert from "node:assert/strict";
import {
  ConnectionType,
  defineVerb,
  json,
  Message,
  type MessagingService,
  text,
  Verb,
} from "../../mod.ts";
import { simulated } from "../support/cluster.ts";

const Get = defineVerb({
  id: 2000,
  name: "GET",
  request: json<{ key: string }>(),
  response: json<string | null>(),
});
const Tell = defineVerb({ id: 2001, name: "TELL", request: text });

export async function doesNotCompile(node: MessagingService, to: string) {
  // @ts-expect-error: a wrong payload
  await node.request(Get, { key: 1 }, to);
  // @ts-expect-error: the reply may be null
  const _value: string = await node.request(Get, { key: "x" }, to);
  // @ts-expect-error: a wrong reply
  node.handle(Get, () => 5);
  // @ts-expect-error: a wrong reply, later
  node.handle(Get, () => Promise.resolve(5));
  // @ts-expect-error: no such field
  node.handle(Get, ({ name }) => name);
  // @ts-expect-error: a one-way verb has no reply to wait for
  await node.request(Tell, "x", to);
  // @ts-expect-error: a wrong payload
  Message.out(Tell, 5);
  // @ts-expect-error: a wrong reply
  Message.out(Get, { key: "x" }).responseWith(5);
  // @ts-expect-error: PING takes a connection type
  await node.request(Verb.PING_REQ, "small", to);
  // @ts-expect-error: a database verb takes bytes
  await node.request(Verb.MUTATION_REQ, "x", to);
  // @ts-expect-error: a wrong payload
  await node.fanOut(Get, "x", [to]);
}

simulated("payload and reply types come from the verb", async (cluster) => {
  const [a, b] = await cluster.pair();
  b.handle(Get, ({ key }) => key.toUpperCase());
  b.handle(Verb.READ_REQ, (payload) => payload.toReversed());
  const value: string | null = await a.request(Get, { key: "x" }, b.address);
  const row: Uint8Array = await a.request(Verb.READ_REQ, Uint8Array.of(1, 2), b.address);
  const pong: void = await a.request(Verb.PING_REQ, ConnectionType.LARGE, b.address);
  assert.deepEqual([value, row, pong], ["X", Uint8Array.of(2, 1), undefined]);
});
