import assert from "node:assert/strict";
import { crc24, crc32 } from "../../lib/wire/crc.ts";
import { MiB, randomBytes } from "../support/cluster.ts";
import { hex } from "../support/wire.ts";
import { test } from "../support/test.ts";

const TABLE = Int32Array.from({ length: 256 }, (_, crc) => {
  for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? crc >>> 1 ^ 0xedb88320 : crc >>> 1;
  return crc;
});

function tableCrc32(bytes: Uint8Array) {
  let crc = -1;
  for (const part of [hex("FA2D55CA"), bytes]) {
    for (let i = 0; i < part.length; i++) crc = TABLE[(crc ^ part[i]) & 255] ^ crc >>> 8;
  }
  return ~crc >>> 0;
}

test("the CRC-32 agrees with a table implementation over 256 MiB", () => {
  const data = randomBytes(MiB);
  let high = 0;
  for (let i = 0, total = 0; total < 256 * MiB; i++) {
    const part = data.subarray(i % 1021, i % 1021 + (i < 300 ? i : i * 7919 % 131072));
    const crc = crc32(part);
    assert.equal(crc, tableCrc32(part));
    if (crc >= 2 ** 31) high++;
    total += part.length;
  }
  assert(high > 1000);
  assert.equal(crc32(new Uint8Array(0)), tableCrc32(new Uint8Array(0)));
});

test("the CRC-24 agrees with its bit-by-bit definition", () => {
  for (let seed = 0; seed < 1000; seed++) {
    const header = randomBytes(seed % 2 ? 3 : 5, seed);
    let crc = 0x875060;
    for (const byte of header) {
      crc ^= byte << 16;
      for (let bit = 0; bit < 8; bit++) if ((crc <<= 1) & 1 << 24) crc ^= 0x1974f0b;
    }
    assert.equal(crc24(header, 0, header.length), crc);
  }
});
