import assert from "node:assert/strict";
import { cbor } from "../../lib/codec/cbor/mod.ts";
import {
  bytes,
  type Codec,
  defineFeed,
  json,
  none,
  RequestFailure,
  RequestFailureReason,
  text,
} from "../../mod.ts";
import { live, never, type TestNode, times } from "../support/cluster.ts";
import { Child, pathOf } from "../support/process.ts";
import { ON_DENO } from "../support/test.ts";
import { assertFails, cliHere, printed } from "./support.ts";

const custom: Codec<number> = {
  encode: (value, out) => out.writeByte(value),
  decode: (input) => input.readByte(),
};
const CODECS = { TEXT: text, JSON: json(), CBOR: cbor(), BYTES: bytes, NONE: none, CUSTOM: custom };

/** Serves a feed for each codec, which gives its request twice. Returns a function that lists the lines. */
function serveTwice(node: TestNode) {
  for (const [name, codec] of Object.entries<Codec<unknown>>(CODECS)) {
    const feed = defineFeed({ name, request: codec, item: codec });
    node.handleFeed(feed, (request) => ReadableStream.from([request, request]));
  }
  return async (...args: string[]) => {
    const { code, stdout, stderr } = await cliHere(["subscribe", node.address, ...args]);
    assert.equal(code, 0, stderr);
    return stdout.split("\n").slice(0, -1);
  };
}

const twice = (line: string) => [line, line];

live("subscribe prints one line for each item, in its codec's format", async (cluster) => {
  const node = await cluster.node();
  // More feeds than a description has room for.
  for (const name of times(200, (i) => `A${i}`)) {
    node.handleFeed({ name, request: none, item: none }, never);
  }
  const lines = serveTwice(node);
  assert.deepEqual(await lines("TEXT", "%s\n\x1b[2J"), twice("%s\\u{a}\\u{1b}[2J"));
  assert.deepEqual(await lines("TEXT", "1", "--json"), twice('{"text":"1"}'));
  assert.deepEqual(await lines("JSON", '{ "a": [1, "\u202e"] }'), twice('{"a":[1,"\\u202e"]}'));
  assert.deepEqual(await lines("JSON", "[1]", "--json"), twice('{"item":[1]}'));
  assert.deepEqual(await lines("CBOR", "[12345678901234567891]"), twice("[12345678901234567891]"));
  assert.deepEqual(await lines("BYTES", "313a"), twice("313a"));
  assert.deepEqual(await lines("NONE"), twice(""));
  assert.deepEqual(await lines("CUSTOM", "ff", "--format", "bytes"), twice("ff"));
  await assertFails(["subscribe", node.address, "CUSTOM", "1"], 2, /custom codec.*--format/);
  await assertFails(["subscribe", node.address, "text"], 2, /no feed named "text"/);
  await assertFails(["subscribe", node.address], 2, /needs the name of a feed/);
});

for (const options of [{ inspect: false }, { inspect: false, duplex: false }]) {
  live(`subscribe sends JSON to a node with ${JSON.stringify(options)}`, async (cluster) => {
    const node = await cluster.node(options);
    const lines = serveTwice(node);
    assert.deepEqual(await lines("JSON", "[1]"), twice("[1]"));
    assert.deepEqual(await lines("TEXT", "a", "--format", "text"), twice("a"));
    await assertFails(["subscribe", node.address, "OTHER"], 1, /no feed named "OTHER"/);
  });
}

const Watch = defineFeed({ name: "WATCH", request: none, item: text });

live("subscribe prints a feed's failure after its items, and exits with 1", async (cluster) => {
  const node = await cluster.node();
  node.handleFeed(Watch, async function* (_, { header }) {
    yield header("user")!;
    throw new RequestFailure(RequestFailureReason.OVERLOADED, "too old", { code: "COMPACTED" });
  });
  const args = ["subscribe", node.address, "WATCH", "--header", "user=ann", "--json"];
  const { code, stdout } = await cliHere(args);
  const [item, failure] = stdout.trimEnd().split("\n").map((line) => JSON.parse(line));
  assert.deepEqual([code, item, failure.code], [1, { text: "ann" }, "COMPACTED"]);
});

live("--timeout covers a feed's opening, and not the wait for its items", async (cluster) => {
  const node = await cluster.node();
  const remove = node.handleFeed(Watch, never);
  const args = ["subscribe", node.address, "WATCH", "--timeout", "1000"];
  await assertFails(args, 4, /did not open the feed in 1000 ms/);
  remove();
  node.handleFeed(Watch, async function* () {
    yield await node.sleep(1100).then(() => "late");
  });
  assert.equal(await printed(args), "late");
});

live("subscribe prints items as they come, and exits when its reader has left", async (cluster) => {
  const node = await cluster.node();
  const [read, ended] = times(2, () => Promise.withResolvers<void>());
  node.handleFeed(Watch, async function* () {
    try {
      yield "first";
      for (await read.promise;;) yield "more";
    } finally {
      ended.resolve();
    }
  });
  await using pipeline = new Child("sh", [
    "-c",
    '{ { "$@"; echo "exit $?" >&3; } | head -n 1; } 3>&1',
    ...[
      "sh",
      Deno.execPath(),
      ...ON_DENO ? ["run", "-q", "--allow-net"] : [],
      pathOf("lib/cli/mod.ts"),
    ],
    ...["subscribe", node.address, "WATCH"],
  ]);
  assert.equal(await pipeline.line(), "first");
  read.resolve();
  assert.equal(await pipeline.line(), "exit 0");
  await ended.promise;
});
