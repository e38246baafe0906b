import assert from "node:assert/strict";
import * as fc from "fast-check";
import { z } from "zod";
import { bytes, type Codec, DataInput, DataOutput, json, none, text } from "../../mod.ts";
import { decodeWhole } from "../../lib/codec/codecs.ts";
import { check } from "../support/property.ts";
import { hex } from "../support/wire.ts";
import { test } from "../support/test.ts";

function written(write: (out: DataOutput) => void) {
  const out = new DataOutput(13, 1);
  write(out);
  return out.toBytes();
}

function cycle<T>(codec: Codec<T>, value: T) {
  return decodeWhole(codec, new DataInput(written((out) => codec.encode(value, out))));
}

test("each kind of field round-trips", async () => {
  const fields = {
    Boolean: fc.boolean(),
    Byte: fc.integer({ min: -128, max: 127 }),
    Short: fc.integer({ min: -32768, max: 32767 }),
    Int: fc.integer(),
    Long: fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n),
    Float: fc.float(),
    Double: fc.double(),
    VInt: fc.integer({ min: -(2 ** 52), max: 2 ** 52 - 1 }),
    UnsignedVInt: fc.maxSafeNat(),
    UTF: fc.string({ unit: "binary" }),
    Text: fc.string({ unit: fc.oneof(fc.constant("a".repeat(40)), fc.string({ unit: "binary" })) }),
    Bytes: fc.uint8Array(),
  };
  for (const [name, values] of Object.entries(fields)) {
    const kind = name as keyof typeof fields;
    await check(fc.property(values as fc.Arbitrary<never>, (value) => {
      const input = new DataInput(written((out) => out[`write${kind}`](value)));
      assert.deepEqual(input[`read${kind}`](), value);
      assert.equal(input.remaining, 0);
    }));
  }
});

test("writeUTF is Java's modified UTF-8", () => {
  assert.deepEqual(
    written((out) => out.writeUTF("a\0é😀")),
    hex("000B 61 C080 C3A9 EDA0BD EDB880"),
  );
  assert.throws(() => written((out) => out.writeUTF("é".repeat(32768))), /65535 bytes at most/);
  assert.throws(() => new DataInput(hex("0001 C3 A9")).readUTF(), /not valid/);
});

test("a value that does not fit its field throws, and so does reading past the end", () => {
  assert.throws(() => written((out) => out.writeByte(256)), /-128 to 255, but it is 256/);
  assert.throws(() => written((out) => out.writeInt(1.5)), /but it is 1.5/);
  assert.throws(() => written((out) => out.writeUnsignedVInt(-1)), /but it is -1/);
  assert.throws(() => new DataInput(hex("0102")).readInt(), /Cannot read 4 bytes: 2 are left/);
  assert.throws(() => new DataInput(hex("0102")).readBytes(-1), /not a length/);
});

test("the built-in codecs keep their values", () => {
  assert.deepEqual(cycle(bytes, hex("00FF")), hex("00FF"));
  assert.equal(cycle(text, "\ufeffhé😀"), "\ufeffhé😀");
  assert.equal(cycle(text, "\ufffd"), "\ufffd");
  assert.equal(cycle(none, undefined), undefined);
  for (const value of [null, undefined, 0, "", { a: [1, "é"] }]) {
    assert.deepEqual(cycle(json(), value), value);
  }
  assert.throws(() => cycle(json(), () => {}), /a JSON value/);
  assert.throws(() => decodeWhole(text, new DataInput(hex("FF"))), TypeError);
  assert.throws(() => decodeWhole(none, new DataInput(hex("00"))), /1 bytes unread/);
});

test("json validates with a Standard Schema, and names the field that is wrong", () => {
  const codec = json(z.object({ user: z.object({ age: z.number() }) }));
  assert.equal(cycle(codec, { user: { age: 3 } }).user.age, 3);
  assert.throws(
    () => cycle(codec, { user: { age: "3" } } as never),
    /does not match its schema: user\.age/,
  );
  assert.throws(
    () => cycle(json(z.string().refine(() => Promise.resolve(true))), ""),
    /asynchronous/,
  );
});
