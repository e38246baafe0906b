// The format of a stream, which is this library's own. After the handshake, CRC frames go both
// ways. Self-contained frames are control messages, and the others are data.

import { ByteReader, DataInput } from "../codec/data_input.ts";
import { DataOutput } from "../codec/data_output.ts";
import { checkParamBytes, type Extras, type ParamRules, readParams } from "../message/params.ts";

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
  /** A sign of life. `count` is the sender's `probeAfterMs`, or 0 from versions 0.1 and 0.2. */
  PING = 7,
  /** Both directions are done, and nothing follows. */
  BYE = 8,
  /** In place of OPEN, for a feed. Its request, of `count` bytes, comes before the parameters. */
  SUBSCRIBE = 9,
  /** In place of OPEN: the connection carries many feeds. The later kinds occur only on such a one. */
  SHARE = 10,
  /** The feed's handler has returned its iterable, which has been asked for an item. */
  OPENED = 11,
  /** From the dialler: asks whether the connection still works. */
  PROBE = 12,
  /** The answer to a PROBE. */
  PROBE_ACK = 13,
  /** From the acceptor: it is shutting down, so new feeds should use another connection. */
  GOAWAY = 14,
}

/** A control message. Every kind has a count and a text. */
export interface ControlMessage {
  readonly kind: Control;
  readonly count: number;
  readonly text: string;
  /** Of an OPEN, a SUBSCRIBE or an ABORT: its parameters, as a message has them, if there are any. */
  readonly rest: Uint8Array;
}

/** What a data frame costs in credit besides its bytes, so that tiny frames are bounded too. */
export const FRAME_CREDIT = 512;

/** The bytes of a control message. */
export function encodeControl(
  kind: Control,
  count: number,
  text: string,
  ...rest: (Uint8Array | undefined)[]
): Uint8Array {
  const out = new DataOutput();
  out.writeByte(kind);
  out.writeUnsignedVInt(count);
  out.writeUTF(text);
  for (const bytes of rest) if (bytes !== undefined) out.writeBytes(bytes);
  return out.toBytes();
}

/** Reads a control message. */
export function decodeControl(bytes: Uint8Array): ControlMessage {
  const input = new DataInput(bytes);
  return {
    kind: input.readUnsignedByte(),
    count: input.readUnsignedVInt(),
    text: input.readUTF(),
    rest: input.readBytes(),
  };
}

/** The headers of a control message. Bytes after them are left for later versions. */
export function headersOf(message: ControlMessage, rules: ParamRules): Extras["headers"] {
  const rest = message.rest.subarray(message.kind === Control.SUBSCRIBE ? message.count : 0);
  if (rest.length === 0) return undefined;
  const input = new ByteReader(rest);
  const { headers } = readParams(input, rules);
  checkParamBytes(input.position, rules);
  return headers;
}
