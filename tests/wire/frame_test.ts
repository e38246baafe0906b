import assert from "node:assert/strict";
import * as fc from "fast-check";
import lz4js from "lz4js";
import { FrameDecoder, FrameEncoder, type Framing } from "../../mod.ts";
import { assertBytes, randomBytes, textBytes, times } from "../support/cluster.ts";
import { check } from "../support/property.ts";
import { concat, cut, decodeFrames, encodeFrames, hex, lz4Frame } from "../support/wire.ts";
import { test } from "../support/test.ts";

const FRAMINGS: Framing[] = ["crc", "lz4", "unprotected"];
const whole = (payload: Uint8Array) => ({ payload, selfContained: true });
const KINDS = [
  textBytes,
  randomBytes,
  (size: number) => new Uint8Array(size),
  (size: number) => concat([randomBytes(size >> 1), textBytes(size - (size >> 1))]),
];

test("a CRC frame has Cassandra's bytes", async () => {
  const payload = hex("01 01020304 A710 1F 00 00 00");
  const frame = hex("0B0002 940811 01 01020304 A710 1F 00 00 00 E3A6563A");
  assert.deepEqual(await encodeFrames("crc", [whole(payload)]), [frame]);
  assert.deepEqual(await decodeFrames("crc", [frame]), [{ kind: "intact", ...whole(payload) }]);
});

test("the frame codecs are TransformStreams", () => {
  assert(new FrameEncoder("crc") instanceof TransformStream);
  assert(new FrameDecoder("crc") instanceof TransformStream);
  assert.throws(() => new FrameEncoder("zip" as Framing), /"crc", but it is "zip"/);
});

for (const framing of FRAMINGS) {
  test(`${framing} frames round-trip with the stream cut at any byte`, async () => {
    const frame = fc.record({
      payload: fc.tuple(fc.constantFrom(...KINDS), fc.nat(3000)).map(([make, size]) => make(size)),
      selfContained: fc.boolean(),
    });
    const sizes = fc.array(fc.integer({ min: 1, max: 700 }), { minLength: 1 });
    await check(
      fc.property(fc.array(frame, { maxLength: 5 }), sizes, async (frames, sizes) => {
        const decoded = await decodeFrames(
          framing,
          cut(concat(await encodeFrames(framing, frames)), sizes),
        );
        assert.deepEqual(decoded, frames.map((frame) => ({ kind: "intact", ...frame })));
      }),
      100,
    );

    const frames = [textBytes(600), new Uint8Array(0), randomBytes(9)].map(whole);
    const stream = concat(await encodeFrames(framing, frames));
    for (let at = 0; at <= stream.length; at++) {
      const decoded = await decodeFrames(framing, [stream.slice(0, at), stream.slice(at)]);
      assert.deepEqual(decoded, frames.map((frame) => ({ kind: "intact", ...frame })));
    }
  });

  test(`any flipped bit in a ${framing} header errors the stream`, async () => {
    const [frame] = await encodeFrames(framing, [whole(textBytes(1000))]);
    for (let bit = 0; bit < 8 * (framing === "lz4" ? 8 : 6); bit++) {
      const damaged = frame.with(bit >> 3, frame[bit >> 3] ^ 1 << bit % 8);
      await assert.rejects(decodeFrames(framing, [damaged]), /header has a wrong checksum/);
    }
  });

  test(`${framing} refuses a payload that is too long, and a stream that ends in mid-frame`, async () => {
    await assert.rejects(encodeFrames(framing, [whole(new Uint8Array(131072))]), /to 131071/);
    const [frame] = await encodeFrames(framing, [whole(randomBytes(131071))]);
    assert.equal((await decodeFrames(framing, [frame]))[0].kind, "intact");
    await assert.rejects(decodeFrames(framing, [frame.subarray(0, -1)]), /middle of a frame/);
  });
}

for (const framing of ["crc", "lz4"] as const) {
  test(`a damaged ${framing} body costs that frame alone, and its size is known`, async () => {
    for (const payload of [textBytes(2000), randomBytes(2000)]) {
      const chunks = await encodeFrames(framing, times(3, () => whole(payload)));
      chunks[1][20] ^= 1;
      const intact = { kind: "intact", ...whole(payload) };
      assert.deepEqual(await decodeFrames(framing, chunks), [intact, {
        kind: "corrupt",
        size: 2000,
        selfContained: true,
      }, intact]);
    }
  });
}

test("an independent LZ4 decoder reads our blocks, and we read its", async () => {
  for (const make of KINDS.toSpliced(1, 1)) {
    for (const size of [600, 65535, 65536, 65537, 131070, 131071]) {
      const payload = make(size);
      const [frame] = await encodeFrames("lz4", [whole(payload)]);
      const plain = new Uint8Array(size);
      assert.equal(lz4js.decompressBlock(frame, plain, 8, frame.length - 12, 0), size);
      assertBytes(plain, payload);

      const block = new Uint8Array(lz4js.compressBound(size));
      const length = lz4js.compressBlock(payload, block, 0, size, new Uint32Array(65536));
      assert.deepEqual(await decodeFrames("lz4", [lz4Frame(block.subarray(0, length), size)]), [{
        kind: "intact",
        ...whole(payload),
      }]);
    }
  }
});

test("a bad LZ4 block behind good checksums is a corrupt frame, and yields no bytes", async () => {
  const [good] = await encodeFrames("lz4", [whole(textBytes(4000))]);
  const block = good.subarray(8, -4);
  const bad = [
    lz4Frame(block.subarray(0, -1), 4000),
    lz4Frame(block.subarray(0, 100), 4000),
    lz4Frame(block, 3999),
    lz4Frame(block, 4001),
    lz4Frame(new Uint8Array(0), 10),
    // Matches that reach before the start, and that have a distance of 0.
    lz4Frame(hex("10 41 0900 50 4142434445"), 10),
    lz4Frame(hex("10 41 0000 50 4142434445"), 10),
  ];
  const kinds = (await decodeFrames("lz4", [...bad, good])).map(({ kind }) => kind);
  assert.deepEqual(kinds, [...bad.map(() => "corrupt"), "intact"]);
});

test("LZ4 skips tiny frames, backs off on data that does not shrink, and comes back", async () => {
  const stored = async (payloads: Uint8Array[]) =>
    (await encodeFrames("lz4", payloads.map(whole))).map((frame, i) =>
      frame.length === payloads[i].length + 12
    );
  assert.deepEqual(await stored([new Uint8Array(100), new Uint8Array(1000)]), [true, false]);
  const after =
    (await stored([...times(40, () => randomBytes(1000)), ...times(80, () => textBytes(1000))]))
      .slice(40);
  assert.equal(after[0], true, "it tried again at once");
  assert.equal(after.at(-1), false, "it never tried again");
});
