import assert from "node:assert/strict";
import {
  bytes,
  type Codec,
  none,
  text,
  ValueDecoder,
  ValueEncoder,
  type ValueOptions,
} from "../../mod.ts";
import { MiB, randomBytes } from "../support/cluster.ts";
import { test } from "../support/test.ts";
import { concat } from "../support/wire.ts";

async function encode<T>(codec: Codec<T>, values: T[], options?: ValueOptions) {
  const encoder = new ValueEncoder(codec, options);
  return concat(await Array.fromAsync(ReadableStream.from(values).pipeThrough(encoder)));
}

/** Feeds the decoder from one buffer, which is wiped after each write. */
async function decode<T>(codec: Codec<T>, input: Uint8Array, step: number, options?: ValueOptions) {
  const { readable, writable } = new ValueDecoder(codec, options);
  const feed = async () => {
    const [writer, buffer] = [writable.getWriter(), new Uint8Array(step)];
    for (let at = 0; at < input.length; at += step) {
      const part = input.subarray(at, at + step);
      buffer.set(part);
      await writer.write(buffer.subarray(0, part.length));
      await writer.write(buffer.fill(0xee).subarray(0, 0));
    }
    await writer.close();
  };
  return (await Promise.all([Array.fromAsync(readable), feed()]))[0];
}

test("a value is a vint and its bytes", async () => {
  assert.equal(
    (await encode(text, ["ab", "", "c".repeat(128)])).toHex(),
    "026162008080" + "63".repeat(128),
  );
  assert.deepEqual(await decode(none, await encode(none, [undefined, undefined]), 9), [
    undefined,
    undefined,
  ]);
});

test("values survive any chunking, and reuse of the chunks", async () => {
  const values = [0, 1, 127, 128, 0, 70_000, 300, 0].map((size) => randomBytes(size));
  const encoded = await encode(bytes, values);
  for (const step of [1, 2, 3, 129, 4096, 100_000]) {
    assert.deepEqual(await decode(bytes, encoded, step), values);
  }
});

test("an end within a size or a value is an error", async () => {
  const encoded = await encode(bytes, [randomBytes(200)]);
  for (const end of [1, 2, 3, 201]) {
    await assert.rejects(decode(bytes, encoded.subarray(0, end), 7), /middle of a value/);
  }
  assert.deepEqual(await decode(bytes, new Uint8Array(), 1), []);
});

test("a value past the limit is refused at both ends, by its size alone", async () => {
  const options = { maxValueBytes: 100 };
  const most = "é".repeat(50);
  assert.deepEqual(await decode(text, await encode(text, [most], options), 9, options), [most]);
  for (const size of [101, 5000]) {
    await assert.rejects(encode(text, ["a".repeat(size)], options), /maxValueBytes, which is 100/);
  }
  await assert.rejects(decode(text, Uint8Array.of(101), 1, options), /maxValueBytes/);
  for (const size of ["e1000001", "ffffffffffffffffff", "ff7fffffffffffffff"]) {
    await assert.rejects(decode(text, Uint8Array.fromHex(size), 1), new RegExp(`is ${16 * MiB}`));
  }
  assert.throws(() => new ValueDecoder(text, { maxValueBytes: NaN }), /maxValueBytes/);
  assert.throws(() => new ValueEncoder(text, { max: 1 } as never), /no key/);
});

test("a codec that misbehaves errors the stream", async () => {
  await assert.rejects(decode(none, Uint8Array.of(1, 0), 2), /unread/);
  await assert.rejects(encode(text, [5 as never]), /a string/);
  await assert.rejects(encode({ ...text, encode: () => Promise.reject(1) }, [""]), /synchronous/);
});
