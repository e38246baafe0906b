// Transform streams that carry typed values over a byte stream. Each value is sent as its size in
// bytes, as an unsigned vint (variable-length integer), followed by the bytes that its codec wrote.

import { isPromise } from "../base/brand.ts";
import { type Bytes, isBytes } from "../base/bytes.ts";
import { checkInteger, checkKeys, checkMethods } from "../base/check.ts";
import { ProtocolError, TooLargeError } from "../base/errors.ts";
import { type Codec, decodeWhole } from "./codecs.ts";
import { DataInput } from "./data_input.ts";
import { ByteWriter, WriterFullError } from "./data_output.ts";
import { MAX_VINT_SIZE, readVint, vintSize, vintSizeFromFirstByte, writeVint } from "./vint.ts";

/** The options of {@link ValueEncoder} and {@link ValueDecoder}. */
export interface ValueOptions {
  /** The most bytes in one encoded value. Default: 16 MiB. */
  maxValueBytes?: number;
}

/**
 * A scratch buffer that has grown past this many bytes is dropped instead of being reused for the
 * next value. Otherwise a stream that sits idle after one large value would keep that memory.
 */
const MAX_KEPT_BYTES = 64 * 1024;

function limitOf(codec: Codec<unknown>, options: ValueOptions): number {
  checkMethods("The codec", codec, ["encode", "decode"]);
  checkKeys("The options object", options, ["maxValueBytes"]);
  return checkInteger("maxValueBytes", options.maxValueBytes ?? 16 << 20, 0, 2 ** 31 - 1);
}

function tooLarge(limit: number): TooLargeError {
  return new TooLargeError(`A value is larger than maxValueBytes, which is ${limit}`);
}

/** Returns an empty writer for the next value: `buffer` itself, unless it has grown too large. */
function emptied(buffer: ByteWriter): ByteWriter {
  buffer.position = 0;
  return buffer.bytes.length > MAX_KEPT_BYTES ? new ByteWriter() : buffer;
}

/**
 * Encodes values as bytes that a {@link ValueDecoder} can read. The stream errors if the codec
 * throws or a value is too large.
 */
export class ValueEncoder<T> extends TransformStream<T, Bytes> {
  /** Makes an encoder for one stream. */
  constructor(codec: Codec<T>, options: ValueOptions = {}) {
    const limit = limitOf(codec, options);
    let out = new ByteWriter();
    super({
      transform(value: T, controller: TransformStreamDefaultController<Bytes>): void {
        // Some writes reserve a few more bytes than they use, so the writer's limit has some slack.
        // The exact limit is checked below.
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
 * Decodes the bytes from a {@link ValueEncoder} into values. The input chunks may be split at any
 * byte. The stream errors if the codec throws, if a value is too large, or if the input ends in the
 * middle of a value.
 */
export class ValueDecoder<T> extends TransformStream<Uint8Array, T> {
  /** Makes a decoder for one stream. */
  constructor(codec: Codec<T>, options: ValueOptions = {}) {
    const limit = limitOf(codec, options);
    /**
     * Collects a size prefix or a value that is split across chunks. It grows only as bytes arrive,
     * so a peer cannot cause a large allocation merely by announcing a large size.
     */
    let partial = new ByteWriter();
    /** The size of the next value, or `undefined` while its size prefix is being read. */
    let size: number | undefined;
    super({
      transform(chunk: Uint8Array, controller: TransformStreamDefaultController<T>): void {
        if (!isBytes(chunk)) throw new TypeError("A chunk must be a Uint8Array");
        for (let at = 0; at < chunk.length || size === 0;) {
          const wanted = size ??
            vintSizeFromFirstByte(partial.position > 0 ? partial.bytes[0] : chunk[at]);
          let part = chunk.subarray(at, at + wanted - partial.position);
          at += part.length;
          if (part.length < wanted) {
            partial.limit = wanted;
            partial.writeBytes(part);
            if (partial.position < wanted) return;
            part = partial.bytes.subarray(0, wanted);
            partial = emptied(partial);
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
        if (size === undefined && partial.position === 0) return;
        throw new ProtocolError("The stream ended in the middle of a value");
      },
    });
  }
}
