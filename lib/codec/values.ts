// Values in a stream of bytes: each is an unsigned vint for its size, then what its codec wrote.

import { isPromise } from "../base/brand.ts";
import { type Bytes, isBytes } from "../base/bytes.ts";
import { checkInteger, checkKeys, checkMethods } from "../base/check.ts";
import { ProtocolError, TooLargeError } from "../base/errors.ts";
import { type Codec, decodeWhole } from "./codecs.ts";
import { DataInput } from "./data_input.ts";
import { ByteWriter, WriterFullError } from "./data_output.ts";
import { MAX_VINT_SIZE, readVint, vintSize, vintSizeFromFirstByte, writeVint } from "./vint.ts";

/** What {@link ValueEncoder} and {@link ValueDecoder} take besides the codec. */
export interface ValueOptions {
  /** The most bytes in one encoded value. Default: 16 MiB. */
  maxValueBytes?: number;
}

/** A buffer that grew past this is not kept for the next value, since streams may idle for long. */
const MAX_KEPT_BYTES = 64 * 1024;

function limitOf(codec: Codec<unknown>, options: ValueOptions): number {
  checkMethods("The codec", codec, ["encode", "decode"]);
  checkKeys("The options object", options, ["maxValueBytes"]);
  return checkInteger("maxValueBytes", options.maxValueBytes ?? 16 << 20, 0, 2 ** 31 - 1);
}

function tooLarge(limit: number): TooLargeError {
  return new TooLargeError(`A value is larger than maxValueBytes, which is ${limit}`);
}

function emptied(buffer: ByteWriter): ByteWriter {
  buffer.position = 0;
  return buffer.bytes.length > MAX_KEPT_BYTES ? new ByteWriter() : buffer;
}

/** Turns values into bytes that a {@link ValueDecoder} reads. If the codec throws, it errors. */
export class ValueEncoder<T> extends TransformStream<T, Bytes> {
  /** Makes an encoder for one stream. */
  constructor(codec: Codec<T>, options: ValueOptions = {}) {
    const limit = limitOf(codec, options);
    let out = new ByteWriter();
    super({
      transform(value: T, controller: TransformStreamDefaultController<Bytes>): void {
        // A write may claim a few bytes more than it uses.
        out.limit = limit + MAX_VINT_SIZE;
        let result: unknown;
        try {
          result = codec.encode(value, out);
        } catch (error) {
          throw error instanceof WriterFullError ? tooLarge(limit) : error;
        }
        if (isPromise(result)) {
          result.catch(() => {});
          throw new TypeError("A codec's encode must be synchronous");
        }
        const size = out.position;
        if (size > limit) throw tooLarge(limit);
        const chunk = new Uint8Array(vintSize(size) + size);
        chunk.set(out.bytes.subarray(0, size), writeVint(chunk, 0, size));
        out = emptied(out);
        controller.enqueue(chunk);
      },
    });
  }
}

/**
 * Turns the bytes of a {@link ValueEncoder} back into values, however they are cut into chunks. It
 * errors if the codec throws, if a value is too large, or if the bytes end within a value.
 */
export class ValueDecoder<T> extends TransformStream<Uint8Array, T> {
  /** Makes a decoder for one stream. */
  constructor(codec: Codec<T>, options: ValueOptions = {}) {
    const limit = limitOf(codec, options);
    /** The part of a size or a value that has come. It grows with the bytes, not with a claim. */
    let held = new ByteWriter();
    /** The size of the value that comes next, once it is known. */
    let size: number | undefined;
    super({
      transform(chunk: Uint8Array, controller: TransformStreamDefaultController<T>): void {
        if (!isBytes(chunk)) throw new TypeError("A chunk must be a Uint8Array");
        for (let at = 0; at < chunk.length || size === 0;) {
          const wanted = size ??
            vintSizeFromFirstByte(held.position > 0 ? held.bytes[0] : chunk[at]);
          let part = chunk.subarray(at, at + wanted - held.position);
          at += part.length;
          if (part.length < wanted) {
            held.limit = wanted;
            held.writeBytes(part);
            if (held.position < wanted) return;
            part = held.bytes.subarray(0, wanted);
            held = emptied(held);
          }
          if (size === undefined) {
            size = Number(readVint(part, 0, wanted));
            if (size < 0 || size > limit) throw tooLarge(limit);
          } else {
            size = undefined;
            controller.enqueue(decodeWhole(codec, new DataInput(part)));
          }
        }
      },
      flush(): void {
        if (size === undefined && held.position === 0) return;
        throw new ProtocolError("The stream ended in the middle of a value");
      },
    });
  }
}
