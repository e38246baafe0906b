import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { cbor } from "../../lib/codec/cbor/mod.ts";
import { bytes, type Codec, defineVerb, json, none, text } from "../../mod.ts";
import { type Cluster, live } from "../support/cluster.ts";
import { assertFails, fileWith, printed } from "./support.ts";

const custom: Codec<number> = {
  encode: (value, out) => out.writeByte(value),
  decode: (input) => input.readByte(),
};
const CODECS = { TEXT: text, JSON: json(), CBOR: cbor(), BYTES: bytes, NONE: none, CUSTOM: custom };

/** A node with a verb for each codec, from the id 2000 on, that answers what it got. */
async function mirror(cluster: Cluster) {
  const node = await cluster.node();
  const got: unknown[] = [];
  Object.entries<Codec<unknown>>(CODECS).forEach(([name, codec], index) => {
    const verb = defineVerb({ id: 2000 + index, name, request: codec, response: codec });
    node.handle(verb, (payload) => (got.push(payload), payload));
  });
  const call = async (...args: string[]) => {
    const output = await printed(["call", node.address, ...args]);
    return [got.pop(), output.replace(/\n */g, "")];
  };
  return { node, got, call };
}

live("a verb by name takes and prints its codec's format", async (cluster) => {
  const { node, call } = await mirror(cluster);
  assert.deepEqual(await call("TEXT", "a"), ["a", "a"]);
  assert.deepEqual(await call("TEXT", "1", "--json"), ["1", '{"text": "1"}']);
  assert.deepEqual(await call("JSON", '{"a":1}'), [{ a: 1 }, '{"a": 1}']);
  assert.deepEqual(await call("CBOR", "[1.5,12345678901234567891]"), [
    [1.5, 12345678901234567891n],
    "[1.5,12345678901234567891]",
  ]);
  assert.deepEqual(await call("BYTES", "0x31 3A"), [Uint8Array.of(0x31, 0x3a), "313a"]);
  assert.deepEqual(await call("NONE"), [undefined, "(an empty reply)"]);
  assert.deepEqual(await call("CUSTOM", "ff", "--format", "bytes"), [-1, "ff"]);
  await assertFails(["call", node.address, "NONE", "1"], 2, /takes no payload/);
  await assertFails(["call", node.address, "CUSTOM", "1"], 2, /custom codec.*--format/);
  await assertFails(["call", node.address, "text"], 2, /no verb named "text"/);
});

live("a verb by id takes JSON, unless --format says otherwise", async (cluster) => {
  const { call } = await mirror(cluster);
  assert.deepEqual(await call("2000", '"a"'), ['"a"', '"a"']);
  assert.deepEqual(await call("2000", "a", "--format", "text"), ["a", "a"]);
  assert.deepEqual(await call("2002", '{"a":1}', "--format", "cbor"), [{ a: 1 }, '{"a": 1}']);
});

live("a file is decoded for text, and sent as it is for bytes", async (cluster) => {
  const { node, call } = await mirror(cluster);
  const saved = Buffer.from("\ufeffé\n", "utf16le");
  const file = await fileWith(cluster, saved);
  assert.equal((await call("TEXT", "--file", file))[0], "é\n");
  assert.deepEqual((await call("BYTES", "--file", file))[0], new Uint8Array(saved));
  const utf32 = await fileWith(cluster, Uint8Array.of(0xff, 0xfe, 0, 0, 0x61, 0, 0, 0));
  await assertFails(["call", node.address, "TEXT", "--file", utf32], 2, /save it as UTF-8/);
});

live("a CBOR reply shows what JSON has no form for, and stays text", async (cluster) => {
  const node = await cluster.node();
  node.handle(
    defineVerb({ id: 2000, name: "RICH", request: none, response: cbor(), responseId: 2001 }),
    () => [new Map([[1, Uint8Array.of(255)]]), new Set([NaN]), { at: new Date(0) }, "\x9b2J"],
  );
  const output = await printed(["call", node.address, "RICH"]);
  assert.deepEqual(JSON.parse(output), [
    [[1, { hex: "ff" }]],
    ["NaN"],
    { at: "1970-01-01T00:00:00.000Z" },
    "\x9b2J",
  ]);
  assert(!output.includes("\x9b"));
});

live(
  "a node's own names come before Cassandra's, and one name must mean one verb",
  async (cluster) => {
    const node = await cluster.node();
    for (const [id, name] of [[2000, "READ_REQ"], [2001, "TWIN"], [2002, "TWIN"]] as const) {
      node.handle(defineVerb({ id, name, request: none, response: text }), () => `${id}`);
    }
    assert.equal(await printed(["call", node.address, "READ_REQ"]), "2000");
    assert.equal(await printed(["call", node.address, "ECHO_REQ"]), "(an empty reply)");
    await assertFails(["call", node.address, "TWIN"], 2, /2 verbs named "TWIN"/);
    await assertFails(["call", node.address, "constructor"], 2, /no verb named/);
  },
);

live("--header reaches handlers, one-way or not, and load takes a name too", async (cluster) => {
  const node = await cluster.node();
  const Who = defineVerb({ id: 2000, name: "WHO", request: text, response: text });
  const seen = new Set<string>();
  const told = Promise.withResolvers<unknown>();
  node.handle(Who, (payload, context) => {
    seen.add(`${payload} ${context.header("a")} ${context.header("b")}`);
    return "";
  });
  const Tell = defineVerb({ id: 2001, name: "TELL", request: none });
  node.handle(Tell, (_, context) => told.resolve(context.header("a")));
  const flags = ["--header", "a=x=1", "--header", "b: é:2"];
  await printed(["call", node.address, "WHO", "call", ...flags]);
  await printed(["load", node.address, "WHO", "load", "--duration", "0.05", ...flags]);
  assert.deepEqual([...seen], ["call x=1 é:2", "load x=1 é:2"]);
  assert.equal(await printed(["call", node.address, "TELL", ...flags]), "sent");
  assert.equal(await told.promise, "x=1");
  await assertFails(["load", node.address, "TELL"], 2, /one-way/);
});
