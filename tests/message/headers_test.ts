import assert from "node:assert/strict";
import * as fc from "fast-check";
import { ByteReader } from "../../lib/codec/data_input.ts";
import { toHeaders } from "../../lib/message/message.ts";
import { encodeParams, readParams } from "../../lib/message/params.ts";
import { internalsOf } from "../../lib/service/internals.ts";
import { Echo, never, ONE, outcome, simulated, times, Work } from "../support/cluster.ts";
import { test } from "../support/test.ts";

const RULES = { maxParams: 64, maxHeaderBytes: 1 << 20, defaultPort: 7000 };

test("headers as text are written as their bytes are, and one reader distinguishes similar names", () => {
  const name = fc.string({ unit: fc.constantFrom("a", "b", "\0", "é", "€"), maxLength: 3 });
  const value = fc.tuple(fc.constantFrom(0, 60, 120, 16_370), fc.string({ unit: "binary" }))
    .map(([padding, text]) => "v".repeat(padding) + text);
  const reader = new ByteReader(ONE);
  fc.assert(
    fc.property(fc.array(fc.tuple(name, value), { minLength: 1 }), (entries) => {
      const headers = new Map(entries);
      const encoded = encodeParams({ headers }, 1, RULES)!;
      assert.deepEqual(encoded, encodeParams({ headers: toHeaders(headers) }, 1, RULES));
      reader.open(encoded);
      assert.deepEqual(readParams(reader, RULES), { headers: toHeaders(headers) });
    }),
    { seed: 1, numRuns: 200 },
  );
});

simulated("a caller may change its headers at once, though an interceptor waits", async (c) => {
  const [a, b] = await c.pair();
  a.intercept({ request: (_, next) => c.sleep(10).then(next) });
  b.handle(Work, (_, { message }) => message.headers.get("tag")!);
  const headers = { tag: Uint8Array.of(1) };
  const reply = a.request(Work, ONE, b.address, { headers });
  headers.tag[0] = 2;
  assert.deepEqual([...await reply], [1]);
});

simulated("each request of a fan-out has headers of its own", async (cluster) => {
  const [a, b] = await cluster.pair();
  const c = await cluster.node();
  a.intercept({
    request({ headers }, next) {
      headers.set("hops", `${headers.get("hops")}+`);
      return next();
    },
  });
  for (const node of [b, c]) node.handle(Work, (_, { message }) => message.headers.get("hops")!);
  const replies = await a.fanOut(Work, ONE, [b.address, c.address], { headers: { hops: "" } });
  assert.deepEqual(replies.map(({ value }) => value.length), [1, 1]);
});

simulated("only so many kept payloads share their buffers", async (cluster) => {
  const [a, b] = await cluster.pair();
  const { caller } = internalsOf(a);
  const shares = () => caller.capture(Echo, ONE, b.address).encoded!.bytes.buffer.byteLength > 1;
  a.intercept({ request: never });
  assert(shares());
  const replies = times(2048, () => outcome(a.request(Echo, ONE, b.address, { timeoutMs: 10 })));
  assert(!shares());
  await Promise.all(replies);
  assert(shares());
});
