// The compressed stream of versions 10 and 11: blocks that take no notice of where messages end.

import { Buffer } from "node:buffer";
import { xxHash32 } from "js-xxhash";
import { EMPTY, sameBytes, viewOf } from "../../base/bytes.ts";
import { CorruptionError } from "../../base/errors.ts";
import { MAX_FRAME_PAYLOAD } from "../frame.ts";
import { type Compressor, expand } from "../lz4.ts";
import type { ByteSource, ReadBuffer } from "../read_buffer.ts";

const MAGIC = new TextEncoder().encode("LZ4Block");
const HEADER_SIZE = 21;
const STORED = 0x10;
const COMPRESSED = 0x20;
/** A block holds up to 2 ** (10 + level) bytes. */
const LEVEL = 5;
const BLOCK_BYTES = 1 << 10 + LEVEL;

function checksum(plain: Uint8Array): number {
  return xxHash32(plain, 0x9747b28c) & 0x0fffffff;
}

/** Cuts `payload` into blocks. */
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

/** The plain bytes of a stream of blocks. Any damage ends it with an error. */
export class BlockSource implements ByteSource {
  readonly #buffer: ReadBuffer;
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
      : expand(block, HEADER_SIZE, block.length, plainLength);
    if (plain === undefined || checksum(plain) !== expected) {
      throw new CorruptionError("an LZ4 block is damaged");
    }
    return plain;
  }
}
