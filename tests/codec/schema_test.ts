import assert from "node:assert/strict";
import { z } from "zod";
import { cbor } from "../../lib/codec/cbor/mod.ts";
import { DataInput, DataOutput, json } from "../../mod.ts";
import { SchemaError } from "../../lib/codec/codecs.ts";
import { test } from "../support/test.ts";

for (const make of [json, cbor]) {
  test(`a schema's refusal in ${make.name} names the fields`, () => {
    const codec = make(z.object({ term: z.number(), log: z.array(z.string().trim()) }));
    const pass = (value: unknown) => {
      const out = new DataOutput();
      make().encode(value, out);
      return codec.decode(new DataInput(out.toBytes()));
    };
    assert.deepEqual(pass({ term: 1, log: [" a"] }), { term: 1, log: ["a"] });
    const wrong = () => pass({ term: "1", log: ["a", 2] });
    assert.throws(wrong, SchemaError);
    assert.throws(wrong, { name: "TypeError", message: /term: .*; log\.1: / });
    assert.throws(() => make({} as never), /~standard/);
  });
}
