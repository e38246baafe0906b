import assert from "node:assert/strict";
import * as fc from "fast-check";
import { DataInput, DataOutput } from "../../mod.ts";
import { vintSize } from "../../lib/codec/vint.ts";
import { check } from "../support/property.ts";
import { hex } from "../support/wire.ts";
import { test } from "../support/test.ts";

function encoded(value: number | bigint) {
  const out = new DataOutput();
  out.writeUnsignedVInt(value);
  return out.toBytes();
}

test("vints have Cassandra's bytes", () => {
  const examples = [[0, "00"], [127, "7F"], [128, "80 80"], [10000, "A7 10"], [16384, "C0 40 00"], [
    2n ** 64n - 1n,
    "FF FFFFFFFF FFFFFFFF",
  ]] as const;
  for (const [value, bytes] of examples) assert.deepEqual(encoded(value), hex(bytes));
});

test("a vint takes the shortest form on each side of every size boundary", () => {
  for (let size = 1; size <= 8; size++) {
    const first = 1n << BigInt(7 * size);
    for (const [value, expected] of [[first - 1n, size], [first, size + 1]] as const) {
      assert.equal(encoded(value).length, expected);
      assert.equal(vintSize(value), expected);
      if (size < 8) assert.deepEqual(encoded(Number(value)), encoded(value));
      if (size < 8) assert.equal(vintSize(Number(value)), expected);
    }
  }
});

test("any 64 bits round-trip as a vint", async () => {
  await check(
    fc.property(fc.bigInt(0n, 2n ** 64n - 1n), fc.nat(63), (bits, shift) => {
      const value = bits >> BigInt(shift);
      const input = new DataInput(encoded(value));
      assert.equal(input.readUnsignedVInt64(), value);
      assert.equal(input.remaining, 0);
      if (value < 2n ** 53n) {
        assert.equal(new DataInput(encoded(Number(value))).readUnsignedVInt(), Number(value));
      } else assert.throws(() => new DataInput(encoded(value)).readUnsignedVInt(), /too large/);
    }),
    3000,
  );
});

test("a vint that is cut short throws", () => {
  for (const bytes of ["", "80", "C0 40", "F0 00 00 00", "FF 00"]) {
    assert.throws(() => new DataInput(hex(bytes)).readUnsignedVInt64(), /Cannot read/);
  }
});
