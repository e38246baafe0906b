import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import * as cborg from "cborg";
import * as fc from "fast-check";
import { cbor } from "../../lib/codec/cbor/mod.ts";
import { bytes, DataOutput, defineVerb } from "../../mod.ts";
import { decodeWhole } from "../../lib/codec/codecs.ts";
import { ByteReader } from "../../lib/codec/data_input.ts";
import { failure, MiB, simulated, times } from "../support/cluster.ts";
import { pathOf, run } from "../support/process.ts";
import { test } from "../support/test.ts";

const codec = cbor();
const hex = (text: string) => Uint8Array.fromHex(text);
/** This reader's own `readBytes` gives views, as it does for a large message. */
const decode = (input: Uint8Array) => decodeWhole(codec, new ByteReader(input));

function encode(value: unknown) {
  const out = new DataOutput();
  codec.encode(value, out);
  return out.toBytes();
}

const PLAIN = [
  [0, 23, 24, 255, 256, 65_535, 65_536, 2 ** 32 - 1, 2 ** 32, -1, -25, -(2 ** 32), -(2 ** 32) - 1],
  [0.1, NaN, -Infinity, true, false, null, undefined, 2n ** 64n - 1n, -(2n ** 64n)],
  ["a", "é", "Ā", "😀", "\ufffd"].flatMap((unit) =>
    [0, 1, 5, 12, 23, 24, 25, 64, 65, 128, 256, 40_000].map((count) => unit.repeat(count))
  ),
  [0, 23, 24, 256].map((count) => Object.fromEntries(times(count, (i) => [`k${i}`, i]))),
  { constructor: 1, hasOwnProperty: undefined, "": [], "é": Uint8Array.of(1, 2) },
];
const TAGGED = [
  new Map<unknown, unknown>([[1, "a"], ["__proto__", new Map()]]),
  new Set([1, "a"]),
  [new Date(0), new Date(1_700_000_000_123), new Date(-1)],
  [2n ** 64n, -(2n ** 200n)],
];

test("CBOR keeps what JSON loses", () => {
  const more = [
    -0,
    5n,
    "\ufeff".repeat(9),
    Float32Array.of(1.5),
    BigInt64Array.of(-1n),
    Int8Array.of(-1),
  ];
  for (const value of [...PLAIN, ...TAGGED, ...more, undefined]) {
    assert.deepEqual(decode(encode(value)), value);
  }
  const anything = fc.anything({
    withBigInt: true,
    withMap: true,
    withSet: true,
    withTypedArray: true,
    key: fc.string().filter((key) => key !== "__proto__"),
  });
  fc.assert(fc.property(anything, (value) => assert.deepEqual(decode(encode(value)), value)));
  const point = new class {
    x = 1;
  }();
  assert.deepEqual(decode(encode([point, Buffer.of(1), Uint8Array.of(2).buffer])), [
    { x: 1 },
    hex("01"),
    hex("02"),
  ]);
  assert(Number.isNaN((decode(encode(new Date(NaN))) as Date).getTime()));
});

test("an independent library reads what we write, and we read its", () => {
  assert.deepEqual(cborg.decode(encode(PLAIN), { strict: true }), PLAIN);
  const big = (inner: () => unknown) => BigInt(`0x${(inner() as Uint8Array).toHex()}`);
  const tags: Record<number, (inner: () => unknown) => unknown> = {
    1: (inner) => new Date(Math.round(inner() as number * 1000)),
    2: big,
    3: (inner) => -1n - big(inner),
    258: (inner) => new Set(inner() as unknown[]),
    259: (inner) => inner(),
  };
  assert.deepEqual(cborg.decode(encode(TAGGED), { tags, useMaps: true }), TAGGED);
  const theirs = [1.5, 100_000.5, ...PLAIN.slice(1)];
  assert.deepEqual(decode(cborg.encode(theirs)), theirs);
  assert.deepEqual(decode(hex("d9d9f79fbf01022003ffc06431393730d8404101ff")), [
    { 1: 2, "-1": 3 },
    new Date(0),
    hex("01"),
  ]);
  assert.equal(decode(hex("")), undefined);
});

test("other encoders' chunked strings, tags and keys of any kind are read", () => {
  const cases: [string, unknown][] = [
    ["5f 4101 40 420203 ff", hex("010203")],
    ["7f6161 62c3a9ff", "aé"],
    ["c25f41014100ff", 256n],
    ["a17f61616162ff01", { ab: 1 }],
    ["d74101", hex("01")],
    ["d8184101", hex("01")],
    ["d820622f61", "/a"],
    ["d82550000102030405060708090a0b0c0d0e0f", "00010203-0405-0607-0809-0a0b0c0d0e0f"],
    ["bf616100 613101 1b000000010000000002 ff", { a: 0, 1: 1, [2 ** 32]: 2 }],
    ["a2 016161 61316162", new Map<unknown, unknown>([[1, "a"], ["1", "b"]])],
    ["a2 622d3100 2001", new Map<unknown, unknown>([["-1", 0], [-1, 1]])],
    ["a1 1bffffffffffffffff00", new Map([[2n ** 64n - 1n, 0]])],
    ["a1 f93e0000", new Map([[1.5, 0]])],
  ];
  for (const [input, value] of cases) {
    assert.deepEqual(decode(hex(input.replaceAll(" ", ""))), value, input);
  }
  const mixed = decode(hex("bf61620061320161310241010380046161f5ff")) as Map<unknown, unknown>;
  assert.deepEqual([...mixed.keys()], ["b", "2", "1", hex("01"), [], "a"]);
});

test("safe integers are read as numbers if that is asked for", () => {
  const sent = [1_700_000_000_123, 2 ** 53 - 1, 1 - 2 ** 53, 2n ** 53n, -(2n ** 53n)];
  const input = cborg.encode(sent);
  const options = { safeIntegersAsNumbers: true };
  const schema = { "~standard": { validate: (value: unknown) => ({ value }) } };
  for (const codec of [cbor(options), cbor(schema, options)]) {
    assert.deepEqual(decodeWhole(codec, new ByteReader(input)), sent);
  }
  assert.deepEqual(decode(input), sent.map(BigInt));
  assert.throws(() => cbor(undefined, { safe: true } as never), /has no key "safe"/);
});

test("decoded arrays have buffers of their own, of their own size", () => {
  const value = [new Uint8Array(MiB), hex("0102"), Uint16Array.of(3), Int8Array.of(4)];
  const input = encode(value);
  const read = decode(input) as typeof value;
  input.fill(0xee);
  assert.deepEqual(read, value);
  assert.deepEqual(read.map(({ buffer }) => buffer.byteLength), [MiB, 2, 2, 1]);
});

test("every half float is read, and an array that lies within a buffer is written alone", () => {
  for (let bits = 0; bits < 0x10000; bits += 31) {
    const input = Uint8Array.of(0xf9, bits >> 8, bits);
    assert.equal(decode(input), cborg.decode(input));
  }
  assert.equal(encode(Uint16Array.of(1, 2, 3).subarray(1, 2)).toHex(), "d845420200");
});

test("keys that look alike are told apart", () => {
  for (const key of ["abc", "axc", "abc", "Ã©", "é", "__prota__"]) {
    assert.deepEqual(decode(encode({ [key]: 1 })), { [key]: 1 });
  }
});

const ALIKE = Array.from({ length: 257 }, (_, i) => BigInt(i) << 64n);

const HOSTILE: [string, string, RegExp][] = [
  ["a huge array", "9affffffff", /count of/],
  ["a huge map", "bb0000010000000000", /count of/],
  ["huge bytes", "5affffffff", /Cannot read/],
  ["huge text", "7bffffffffffffffff", /53 bits/],
  ["nested claims", "9a00200000".repeat(500) + "00".repeat(2 * MiB), /entries/],
  ["too many objects", "9a00400001" + "a0".repeat(4 * MiB + 1), /entries/],
  ["too many items, uncounted", "9f" + "00".repeat(4 * MiB + 1) + "ff", /entries/],
  ...["81", "9f", "a100", "a1", "d7", "c1", "d9d9f7", "d9010281", "d90103a1"].map((level) =>
    [`nesting by ${level}`, level.repeat(100_000), /deep/] as [string, string, RegExp]
  ),
  ["__proto__", "a1695f5f70726f746f5f5fa0", /__proto__/],
  ["__proto__ after an integer key", "a20000695f5f70726f746f5f5fa0", /__proto__/],
  ["__proto__ in chunks", "a17f625f5f6770726f746f5f5fffa0", /__proto__/],
  ["a name twice", "a3616101616202616103", /key twice/],
  ["an empty name twice", "a260016002", /key twice/],
  ["an integer key twice", "a20101180102", /key twice/],
  ["a name twice, around an integer key", "a36161010000616103", /key twice/],
  ["1 and 1.0 as keys", "d90103a20100f93c0001", /key twice/],
  ["0 and -0.0 as members", "d901028200f98000", /member twice/],
  ["a chunk of text in bytes", "5f6161ff", /wrong kind/],
  ["chunks in a chunk", "5f5f40ffff", /unknown item/],
  ["a character across chunks", "7f61c361a9ff", /not valid/],
  ["too many chunks", "7f" + "60".repeat(4 * MiB + 1) + "ff", /entries/],
  ["chunks with no end", "5f4101", /Cannot read/],
  ["a short UUID", "d8254101", /16 bytes/],
  ["a record", "d9dfff8319e00081616101", /unknown tag/],
  ["a use of a record", "d9e0008101", /unknown tag/],
  ["packed values", "d833848101808000", /unknown tag/],
  ["a use of a packed value", "e0", /unknown item/],
  ["a shared reference", "d81c81d81d00", /unknown tag/],
  ["a RegExp", "d81b82665265674578706161", /unknown tag/],
  ["a Map that is not one", "d9010301", /wrong kind/],
  ["a typed array of a length", "d8561affffffff", /wrong kind/],
  ["a ragged typed array", "d84543000000", /element/],
  ["a date of an object", "c1a0", /no time/],
  ["a date that is none", "c06178", /no time/],
  ["members alike", encode(new Set(ALIKE)).toHex(), /low 64 bits/],
  ["keys alike", encode(new Map(ALIKE.map((key) => [key, 0]))).toHex(), /low 64 bits/],
  ["a stray break", "81ff", /unknown item/],
  ["malformed text", "62c328", /not valid/],
  ["a second value", "0000", /unread/],
];

test("hostile CBOR is refused, and leaves nothing behind", () => {
  for (const [name, input, message] of HOSTILE) {
    for (let i = 0; i < 2; i++) assert.throws(() => decode(hex(input)), message, name);
    assert.deepEqual(decode(encode({ a: TAGGED })), { a: TAGGED }, name);
  }
});

test("an integer key takes no room for the integers below it", async () => {
  const script = `import { DataInput, DataOutput } from "./mod.ts";
    import { cbor } from "./lib/codec/cbor/mod.ts";
    const out = new DataOutput();
    cbor().encode(Array(50_000).fill({ 1000: 0 }), out);
    console.log(JSON.stringify(cbor().decode(new DataInput(out.toBytes())).at(-1)));`;
  const args = ["eval", "--v8-flags=--max-old-space-size=100", script];
  const { stdout } = await run(Deno.execPath(), args, { cwd: pathOf(".") });
  assert.equal(stdout, '{"1000":0}\n');
});

test("a huge bigint is read in linear time", () => {
  const value = (1n << BigInt(32 * MiB)) - 1n;
  assert(decode(encode(value)) === value);
});

test("what the receiver would refuse fails at the sender", () => {
  const circle: Record<string, unknown> = {};
  circle.next = circle;
  assert.throws(() => encode(circle), /circular/);
  assert.throws(() => encode(new Array(2 ** 22 + 1)), /entries/);
  assert.throws(() => encode(JSON.parse('{"__proto__":1}')), /__proto__/);
  for (const value of [/a/, new Error(), () => {}, Symbol(), Promise.resolve()]) {
    assert.throws(() => encode({ value }), /cannot carry/);
  }
  const nest = (depth: number): unknown => depth === 0 ? new Date(0) : [nest(depth - 1)];
  assert.deepEqual(decode(encode(nest(512))), nest(512));
  assert.throws(() => encode(nest(513)), /deep/);
});

test("a getter may encode too", () => {
  const value = {
    a: 1,
    get b() {
      return encode("x");
    },
  };
  assert.deepEqual(decode(encode(value)), { a: 1, b: hex("6178") });
});

simulated("a bad CBOR payload fails alone", async (cluster) => {
  const [a, b] = await cluster.pair();
  const Any = defineVerb({ id: 2000, name: "ANY", request: codec, response: codec });
  const Raw = defineVerb({ id: 2000, name: "ANY", request: bytes, response: codec });
  b.handle(Any, (value) => value);
  const inputs = [encode(TAGGED), hex("9a000000ff"), hex("6561"), encode(PLAIN)];
  const [first, claim, cut, last] = inputs.map((input) => a.request(Raw, input, b.address));
  await Promise.all([claim, cut].map((request) => failure(request, "SERIALIZATION")));
  assert.deepEqual([await first, await last], [TAGGED, PLAIN]);
});
