// The format of a stream, which is this library's own. After the handshake, CRC frames go both
// ways. Self-contained frames are control messages, and the others are data.

import { DataInput } from "../codec/data_input.ts";
import { DataOutput } from "../codec/data_output.ts";

/** The first byte of a control message. A receiver passes over kinds that it does not know. */
export enum Control {
  /** From the dialler, first: the stream's name, as text. */
  OPEN = 1,
  /** Room for `count` more bytes of data. The first one also accepts the OPEN. */
  CREDIT = 2,
  /** No more data follows, and there were `count` bytes. */
  END = 3,
  /** The END has arrived, and all the data before it. */
  ACK = 4,
  /** No more data is wanted. */
  CANCEL = 5,
  /** The stream has failed. The text is a reason, a space and a description. */
  ABORT = 6,
  /** A sign of life. */
  PING = 7,
  /** Both directions are done, and nothing follows. */
  BYE = 8,
}

/** A control message. Every kind has both fields. */
export interface ControlMessage {
  readonly kind: Control;
  readonly count: number;
  readonly text: string;
}

/** What a data frame costs in credit besides its bytes, so that tiny frames are bounded too. */
export const FRAME_CREDIT = 512;

/** The bytes of a control message. */
export function encodeControl(kind: Control, count: number, text: string): Uint8Array {
  const out = new DataOutput();
  out.writeByte(kind);
  out.writeUnsignedVInt(count);
  out.writeUTF(text);
  return out.toBytes();
}

/** Reads a control message. Bytes after its fields are left for later versions. */
export function decodeControl(bytes: Uint8Array): ControlMessage {
  const input = new DataInput(bytes);
  return { kind: input.readUnsignedByte(), count: input.readUnsignedVInt(), text: input.readUTF() };
}
