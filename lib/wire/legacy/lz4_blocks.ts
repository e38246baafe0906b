// Compression in messaging versions 10 and 11 (`VERSION_30` and `VERSION_3014`), the wire formats of
// Apache Cassandra 3. The whole byte stream is cut into LZ4 blocks,
// regardless of where messages begin and end. Each block has a header: the text "LZ4Block", a token
// byte, the body's length, the uncompressed length and a checksum.

import { Buffer } from "node:buffer";
import { xxHash32 } from "js-xxhash";
import { EMPTY, sameBytes, viewOf } from "../../base/bytes.ts";
import { CorruptionError } from "../../base/errors.ts";
import { MAX_FRAME_PAYLOAD } from "../frame.ts";
import { type Compressor, decompressBlock } from "../lz4.ts";
import type { ByteSource, ReadBuffer } from "../read_buffer.ts";

const MAGIC = new TextEncoder().encode("LZ4Block");
const HEADER_SIZE = 21;
/** The high four bits of the token when the block's body is not compressed. */
const STORED = 0x10;
/** The high four bits of the token when the block's body is compressed. */
const COMPRESSED = 0x20;
/**
 * The low four bits of the token. They declare that a block holds up to 2 ** (10 + level)
 * uncompressed bytes. Level 5 gives 32 KiB, which is Cassandra's block size.
 */
const LEVEL = 5;
const BLOCK_BYTES = 1 << 10 + LEVEL;

/** The checksum in a block's header: the low 28 bits of xxHash32, with Cassandra's seed. */
function checksum(plain: Uint8Array): number {
  return xxHash32(plain, 0x9747b28c) & 0x0fffffff;
}

/** Encodes `payload` as a series of blocks. A block that does not shrink is stored uncompressed. */
export function encodeBlocks(payload: Uint8Array, compressor: Compressor): Uint8Array {
  const parts: Uint8Array[] = [];
  for (let at = 0; at < payload.length; at += BLOCK_BYTES) {
    const plain = payload.subarray(at, at + BLOCK_BYTES);
    const body = compressor.compress(plain) ?? plain;
    const header = new Uint8Array(HEADER_SIZE);
    const view = viewOf(header);
    header.set(MAGIC);
    header[8] = (body === plain ? STORED : COMPRESSED) | LEVEL;
    view.setInt32(9, body.length, true);
    view.setInt32(13, plain.length, true);
    view.setInt32(17, checksum(plain), true);
    parts.push(header, body);
  }
  return Buffer.concat(parts);
}

/**
 * Reads a stream of blocks and yields the uncompressed bytes. A damaged block fails the read with a
 * `CorruptionError`, because the message boundaries after it cannot be found.
 */
export class BlockSource implements ByteSource {
  readonly #buffer: ReadBuffer;
  /** The uncompressed bytes of the current block that have not been returned yet. */
  #plain = EMPTY;

  constructor(buffer: ReadBuffer) {
    this.#buffer = buffer;
  }

  async read(target: Uint8Array): Promise<number | null> {
    if (this.#plain.length === 0) {
      this.#plain = EMPTY;
      if (!await this.#buffer.fill(HEADER_SIZE)) return null;
      this.#plain = await this.#readBlock();
    }
    const part = this.#plain.subarray(0, target.length);
    target.set(part);
    this.#plain = this.#plain.subarray(part.length);
    return part.length;
  }

  async #readBlock(): Promise<Uint8Array> {
    const header = await this.#buffer.peek(HEADER_SIZE);
    const view = viewOf(header);
    const method = header[8] & 0xf0;
    const bodyLength = view.getUint32(9, true);
    const plainLength = view.getUint32(13, true);
    const expected = view.getInt32(17, true);
    const valid = sameBytes(header.subarray(0, 8), MAGIC) &&
      (method === COMPRESSED || method === STORED && bodyLength === plainLength) &&
      (bodyLength === 0) === (plainLength === 0) &&
      plainLength <= 1 << 10 + (header[8] & 0x0f) &&
      Math.max(bodyLength, plainLength) <= MAX_FRAME_PAYLOAD;
    if (!valid) throw new CorruptionError("an LZ4 block has a bad header, or is 128 KiB or more");

    await this.#buffer.peek(HEADER_SIZE + bodyLength);
    const block = this.#buffer.take(HEADER_SIZE + bodyLength);
    if (plainLength === 0) return EMPTY;
    const plain = method === STORED
      ? block.subarray(HEADER_SIZE)
      : decompressBlock(block, HEADER_SIZE, block.length, plainLength);
    if (plain === undefined || checksum(plain) !== expected) {
      throw new CorruptionError("an LZ4 block is damaged");
    }
    return plain;
  }
}
