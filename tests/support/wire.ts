// Bytes as a peer would send them, written without the library's own envelope code.

import { Buffer } from "node:buffer";
import {
  DataOutput,
  type Frame,
  FrameDecoder,
  FrameEncoder,
  type FramePayload,
  type Framing,
} from "../../mod.ts";
import { crc24, crc32 } from "../../lib/wire/crc.ts";
import { Buffers } from "../../lib/wire/buffers.ts";
import { type ByteSource, ReadBuffer } from "../../lib/wire/read_buffer.ts";

export const RULES = { maxParams: 64, maxHeaderBytes: 16384, defaultPort: 7000 };
export const buffers = new Buffers();

export function hex(text: string): Uint8Array {
  return Uint8Array.fromHex(text.replaceAll(" ", ""));
}

export function concat(parts: Uint8Array[]): Uint8Array {
  return new Uint8Array(Buffer.concat(parts));
}

export interface RawMessage {
  verb: number;
  id?: number | bigint;
  expiresIn?: number;
  flags?: number;
  params?: [id: number, value: Uint8Array][];
  payload?: Uint8Array;
  /** The size to announce, if it is not the payload's. */
  size?: number;
}

export function rawMessage(message: RawMessage): Uint8Array {
  const { verb, id = 1, expiresIn = 10_000, flags = 1, params = [], payload = new Uint8Array(0) } =
    message;
  const out = new DataOutput();
  out.writeUnsignedVInt(id);
  out.writeInt(0);
  for (const field of [expiresIn, verb, flags, params.length]) out.writeUnsignedVInt(field);
  for (const [type, value] of params) {
    out.writeUnsignedVInt(type);
    out.writeUnsignedVInt(value.length);
    out.writeBytes(value);
  }
  out.writeUnsignedVInt(message.size ?? payload.length);
  out.writeBytes(payload);
  return out.toBytes();
}

/** An LZ4 frame with good checksums around any body. */
export function lz4Frame(body: Uint8Array, plainLength: number): Uint8Array {
  const frame = Buffer.alloc(12 + body.length);
  frame.writeUIntLE(body.length + plainLength * 2 ** 17 + 2 ** 34, 0, 5);
  frame.writeUIntLE(crc24(frame, 0, 5), 5, 3);
  frame.set(body, 8);
  frame.writeUInt32LE(crc32(body), 8 + body.length);
  return new Uint8Array(frame);
}

export function encodeFrames(framing: Framing, frames: FramePayload[]): Promise<Uint8Array[]> {
  return Array.fromAsync(ReadableStream.from(frames).pipeThrough(new FrameEncoder(framing)));
}

export function decodeFrames(framing: Framing, chunks: Uint8Array[]): Promise<Frame[]> {
  return Array.fromAsync(ReadableStream.from(chunks).pipeThrough(new FrameDecoder(framing)));
}

/** Cuts bytes into pieces of these sizes, over and over. */
export function cut(bytes: Uint8Array, sizes: number[]): Uint8Array[] {
  const pieces = [];
  for (let at = 0; at < bytes.length;) {
    pieces.push(bytes.slice(at, at += sizes[pieces.length % sizes.length]));
  }
  return pieces;
}

/** A buffer over bytes that arrive `step` at a time. */
export function bufferOf(bytes: Uint8Array, step = Infinity): ReadBuffer {
  const source: ByteSource = {
    read(target) {
      const part = bytes.subarray(0, Math.min(step, target.length));
      target.set(part);
      bytes = bytes.subarray(part.length);
      return Promise.resolve(part.length || null);
    },
  };
  return new ReadBuffer(source, buffers);
}
