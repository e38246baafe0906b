// The library converts text by other means than `TextEncoder` and `TextDecoder`, and each runtime
// implements those means differently. These tests hold them to the standard classes.

import assert from "node:assert/strict";
import { DataInput, DataOutput, defineVerb, json, text } from "../../mod.ts";
import { seededRandom } from "../../lib/testing/mod.ts";
import { decodeUtf8, encodeUtf8, MAX_BYTES_PER_UNIT } from "../../lib/base/utf8.ts";
import { live, times } from "../support/cluster.ts";
import { test } from "../support/test.ts";

const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { ignoreBOM: true });

const BOM = "\ufeff";
const PIECES = ["a", "\0", "é", "ÿ", "\u07ff", "€", BOM, "\ufffd", "😀", "\ud83d", "\ude00"];

/** Runtimes take other paths for long strings, and for those with only ASCII or only Latin-1. */
function samples(): string[] {
  const random = seededRandom(1);
  const pick = () => PIECES[Math.floor(random() * PIECES.length)];
  return [
    "",
    ...PIECES.flatMap((piece) => [1, 33, 65, 5000].map((count) => piece.repeat(count))),
    ...PIECES.flatMap((piece) => [piece + "x".repeat(100), "x".repeat(100) + piece]),
    ...times(1000, (index) => times(1 + index % 100, pick).join("")),
  ];
}

const MALFORMED = {
  "a lone continuation byte": [0x80],
  "a cut sequence": [0xe2, 0x82],
  "a cut sequence of four bytes": [0xf0, 0x9f, 0x98],
  "an overlong sequence": [0xc0, 0x80],
  "an encoded surrogate": [0xed, 0xa0, 0xbd],
  "an encoded pair of surrogates": [0xed, 0xa0, 0xbd, 0xed, 0xb8, 0x80],
  "a code point past U+10FFFF": [0xf4, 0x90, 0x80, 0x80],
  "a byte that UTF-8 never uses": [0xff],
};

test("encodeUtf8 writes what TextEncoder does, and touches nothing before or after its room", () => {
  for (const sample of samples()) {
    const room = MAX_BYTES_PER_UNIT * sample.length;
    const whole = new Uint8Array(3 + 5 + room + 2).fill(7);
    const count = encodeUtf8(sample, whole.subarray(3), 5);
    assert.deepEqual(whole.slice(8, 8 + count), encoder.encode(sample), JSON.stringify(sample));
    assert.deepEqual([...whole.subarray(0, 8), ...whole.subarray(-2)], times(10, () => 7));
  }
});

test("decodeUtf8 reads its range alone, and keeps a byte order mark", () => {
  for (const sample of samples()) {
    const view = encoder.encode(`abc€${sample}€`).subarray(3);
    assert.equal(decodeUtf8(view, 3, view.length - 3), sample.toWellFormed());
  }
});

test("decodeUtf8 marks as malformed the same random bytes that TextDecoder does", () => {
  const random = seededRandom(2);
  const edges = [0, 0x41, 0x80, 0x8f, 0x90, 0x9f, 0xa0, 0xbf, 0xc1, 0xc2, 0xe0, 0xed, 0xf0, 0xf4];
  for (let i = 0; i < 20_000; i++) {
    const bytes = Uint8Array.from(times(1 + i % 5, () => edges[Math.floor(random() * 14)]));
    const marks = [decodeUtf8(bytes, 0, bytes.length), decoder.decode(bytes)]
      .map((decoded) => decoded.includes("\ufffd"));
    assert.equal(marks[0], marks[1], `${bytes}`);
  }
});

test("readText refuses malformed bytes, and takes a U+FFFD that was really sent", () => {
  for (const [name, bytes] of Object.entries(MALFORMED)) {
    for (const padding of [0, 200]) {
      const input = new DataInput(Uint8Array.of(...times(padding, () => 0x41), ...bytes));
      assert.throws(() => input.readText(), TypeError, name);
    }
  }
  assert.equal(new DataInput(encoder.encode(`${BOM}\ufffd`)).readText(), `${BOM}\ufffd`);
});

test("readText refuses a character that the end of its field cuts in two", () => {
  assert.throws(() => new DataInput(encoder.encode("a€")).readText(3), TypeError);
});

test("writeText writes the same bytes however much room its output has", () => {
  for (const sample of ["€".repeat(70), "😀".repeat(35), "\ud83d".repeat(70), "é", "aé"]) {
    for (let capacity = 0; capacity < 220; capacity++) {
      const out = new DataOutput(undefined, capacity);
      out.writeByte(0x41);
      out.writeText(sample);
      assert.deepEqual(out.toBytes(), encoder.encode(`A${sample}`), `${capacity}`);
    }
  }
});

live("text and JSON of every kind cross a socket as the manual says", async (cluster) => {
  const Text = defineVerb({ id: 1100, name: "TEXT", request: text, response: text });
  const Json = defineVerb({ id: 1101, name: "JSON", request: json(), response: json() });
  const [a, b] = await cluster.pair();
  b.handle(Text, (payload) => payload);
  b.handle(Json, (payload) => payload);
  await Promise.all(
    samples().map(async (sample) => {
      assert.equal(await a.request(Text, sample, b.address), sample.toWellFormed());
      assert.equal(await a.request(Json, sample, b.address), sample);
    }),
  );
});

test("encodeUtf8 still writes UTF-8 for Latin-1 text once the runtime has optimised it", () => {
  // Joining gives a flat string of one byte a character, which V8 passes to a fast path.
  const sample = [..."café au lait"].join("");
  const bytes = new Uint8Array(MAX_BYTES_PER_UNIT * sample.length);
  let wrong = 0;
  for (let i = 0; i < 500_000; i++) if (encodeUtf8(sample, bytes, 0) !== 13) wrong++;
  assert.equal(wrong, 0);
});
