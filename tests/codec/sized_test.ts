import assert from "node:assert/strict";
import { DataInput, DataOutput } from "../../mod.ts";
import { assertBytes } from "../support/cluster.ts";
import { test } from "../support/test.ts";

test("sized text and bytes are a vint and the content, at any size", () => {
  for (const unit of ["a", "é", "😀"]) {
    for (const count of [0, 1, 32, 64, 127, 128, 8192, 16_384, 70_000]) {
      const text = unit.repeat(count);
      const bytes = new TextEncoder().encode(text);
      const [out, expected] = [new DataOutput(), new DataOutput()];
      out.writeSizedText(text);
      out.writeSizedBytes(bytes);
      for (let i = 0; i < 2; i++) {
        expected.writeUnsignedVInt(bytes.length);
        expected.writeBytes(bytes);
      }
      assertBytes(out.toBytes(), expected.toBytes());
      const input = new DataInput(out.toBytes());
      assert.equal(input.readSizedText(), text);
      assertBytes(input.readSizedBytes(), bytes);
      assert.equal(input.remaining, 0);
    }
  }
});

test("a size beyond the input is refused, and so is a wrong type", () => {
  const input = () => new DataInput(Uint8Array.of(0xe7, 0xff, 0xff, 0xff, 1));
  assert.throws(() => input().readSizedBytes(), /1 are left/);
  assert.throws(() => input().readSizedText(), /1 are left/);
  assert.throws(() => new DataOutput().writeSizedBytes("a" as never), /a Uint8Array/);
  assert.throws(() => new DataOutput().writeSizedText(1 as never), /a string/);
});
