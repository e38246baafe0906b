// The control messages of streams and feeds, and the only code that knows their bytes. This format
// is the library's own, and docs/wire.md specifies it under "Streams and feeds".
//
// On the wire, every kind has the same layout: the kind (1 byte), a count (a variable-length
// integer), a text, and then any further bytes. A kind that has no use for the count or the text
// sends 0 and an empty text. Only `encodeStreamControl` and `decodeStreamControl` see that layout,
// and all other code uses the named fields of `StreamControlMessage`. A `params` field holds
// "parameters": optional key-value pairs, in the same encoding as those of an ordinary message (see
// `message/params.ts`).

import { ByteReader, DataInput } from "../codec/data_input.ts";
import { DataOutput } from "../codec/data_output.ts";
import { checkParamBytes, type Extras, type ParamRules, readParams } from "../message/params.ts";

/**
 * The first byte of a control message. OPENED and the kinds after it occur only on a connection
 * that began with a SHARE.
 */
export enum StreamControlKind {
  /** Never sent. A kind that this version does not know is decoded as UNKNOWN, and then skipped. */
  UNKNOWN = 0,
  /** The dialler's first message, if it opens a byte stream. */
  OPEN = 1,
  /** Lets the other end send more data. The first CREDIT also accepts an OPEN or a SUBSCRIBE. */
  CREDIT = 2,
  /** The sender has sent all its data. */
  END = 3,
  /** Confirms that the END of a byte stream has arrived, and all the data before it. */
  ACK = 4,
  /** The receiver wants no more data. */
  CANCEL = 5,
  /** The stream, the feed or the whole connection has failed. */
  ABORT = 6,
  /** A heartbeat. */
  PING = 7,
  /** The last message of a stream, a feed or a connection that has ended without an error. */
  BYE = 8,
  /** Opens a feed. If it is the dialler's first message, the connection carries that feed alone. */
  SUBSCRIBE = 9,
  /** The dialler's first message, if the connection is to carry many feeds. */
  SHARE = 10,
  /** The feed's handler has returned its iterable, and the iterable has been asked for an item. */
  OPENED = 11,
  /** From the dialler: asks whether the connection still works. */
  PROBE = 12,
  /** The answer to a PROBE. */
  PROBE_ACK = 13,
  /** The acceptor is shutting down, so new feeds should use another connection. */
  GOAWAY = 14,
}

/** Asks the acceptor to run the handler of a byte stream. */
export interface StreamControlOpen {
  readonly kind: StreamControlKind.OPEN;
  /** The name under which the handler is registered. */
  readonly name: string;
  /** The encoded parameters, which hold the headers. Empty if there are no headers. */
  readonly params: Uint8Array;
}

/** Asks the acceptor to run the handler of a feed. */
export interface StreamControlSubscribe {
  readonly kind: StreamControlKind.SUBSCRIBE;
  /** The name under which the handler is registered. */
  readonly name: string;
  /** The size that the sender declares for `request`. A faulty peer may send fewer bytes. */
  readonly requestBytes: number;
  /** The subscriber's request, as the feed's codec has encoded it. */
  readonly request: Uint8Array;
  /** The encoded parameters, which hold the headers. Empty if there are no headers. */
  readonly params: Uint8Array;
}

/** Adds to the flow-control credit of the other end. */
export interface StreamControlCredit {
  readonly kind: StreamControlKind.CREDIT;
  /** How many more bytes the other end may send. */
  readonly bytes: number;
}

/** Follows the last data of a feed, or of one direction of a byte stream. */
export interface StreamControlEnd {
  readonly kind: StreamControlKind.END;
  /** How many bytes of data were sent in all, so that the receiver can detect a loss. */
  readonly totalBytes: number;
}

/** Reports a failure to the other end. */
export interface StreamControlAbort {
  readonly kind: StreamControlKind.ABORT;
  /** The name of a `RequestFailureReason`. A later version may send a name that is unknown here. */
  readonly reason: string;
  /** Text for the error message at the other end. */
  readonly description: string;
  /** The encoded parameters, which hold the failure's `code`, `details` and `mayHaveRun`. */
  readonly params: Uint8Array;
}

/** Shows that the sender is alive, and how often it wants heartbeats. */
export interface StreamControlPing {
  readonly kind: StreamControlKind.PING;
  /**
   * The sender's heartbeat interval, which is its `timeouts.probeAfterMs`. Versions 0.1 and 0.2 of
   * this library send 0, and expect a PING in reply.
   */
  readonly intervalMs: number;
}

/** A control message that has no fields besides its kind. */
export interface StreamControlSignal {
  readonly kind:
    | StreamControlKind.UNKNOWN
    | StreamControlKind.ACK
    | StreamControlKind.CANCEL
    | StreamControlKind.BYE
    | StreamControlKind.SHARE
    | StreamControlKind.OPENED
    | StreamControlKind.PROBE
    | StreamControlKind.PROBE_ACK
    | StreamControlKind.GOAWAY;
}

/** Any control message of a stream or a feed. Test `kind` to get at the other fields. */
export type StreamControlMessage =
  | StreamControlOpen
  | StreamControlSubscribe
  | StreamControlCredit
  | StreamControlEnd
  | StreamControlAbort
  | StreamControlPing
  | StreamControlSignal;

/**
 * The credit, in bytes, that each data frame costs in addition to its length. Without this charge,
 * a peer could fill a window with a huge number of tiny frames.
 */
export const FRAME_CREDIT = 512;

/** Returns the bytes of a control message, without any framing. */
export function encodeStreamControl(message: StreamControlMessage): Uint8Array {
  switch (message.kind) {
    case StreamControlKind.OPEN:
      return encode(message.kind, 0, message.name, message.params);
    case StreamControlKind.SUBSCRIBE: {
      const { kind, requestBytes, name, request, params } = message;
      return encode(kind, requestBytes, name, request, params);
    }
    case StreamControlKind.CREDIT:
      return encode(message.kind, message.bytes, "");
    case StreamControlKind.END:
      return encode(message.kind, message.totalBytes, "");
    case StreamControlKind.ABORT:
      return encode(message.kind, 0, `${message.reason} ${message.description}`, message.params);
    case StreamControlKind.PING:
      return encode(message.kind, message.intervalMs, "");
    default:
      return encode((message satisfies StreamControlSignal).kind, 0, "");
  }
}

function encode(kind: number, count: number, text: string, ...rest: Uint8Array[]): Uint8Array {
  const out = new DataOutput();
  out.writeByte(kind);
  out.writeUnsignedVInt(count);
  out.writeUTF(text);
  for (const bytes of rest) out.writeBytes(bytes);
  return out.toBytes();
}

/**
 * Reads a control message, and throws if it is malformed. Bytes that its kind has no use for are
 * ignored. The result shares no memory with `bytes`, so the caller may reuse that buffer.
 */
export function decodeStreamControl(bytes: Uint8Array): StreamControlMessage {
  const input = new DataInput(bytes);
  const kind: StreamControlKind = input.readUnsignedByte();
  const count = input.readUnsignedVInt();
  const text = input.readUTF();
  switch (kind) {
    case StreamControlKind.OPEN:
      return { kind, name: text, params: input.readBytes() };
    case StreamControlKind.SUBSCRIBE: {
      const rest = input.readBytes();
      const [request, params] = [rest.subarray(0, count), rest.subarray(count)];
      return { kind, name: text, requestBytes: count, request, params };
    }
    case StreamControlKind.CREDIT:
      return { kind, bytes: count };
    case StreamControlKind.END:
      return { kind, totalBytes: count };
    case StreamControlKind.ABORT: {
      const [reason] = text.split(" ", 1);
      const description = text.slice(reason.length + 1);
      return { kind, reason, description, params: input.readBytes() };
    }
    case StreamControlKind.PING:
      return { kind, intervalMs: count };
    default:
      return { kind: kind in StreamControlKind ? kind : StreamControlKind.UNKNOWN };
  }
}

/**
 * Decodes the headers in the `params` of an OPEN, a SUBSCRIBE or an ABORT. Bytes after the
 * parameters are ignored, so that a later version can add fields there.
 */
export function headersOf(params: Uint8Array, rules: ParamRules): Extras["headers"] {
  if (params.length === 0) return undefined;
  const input = new ByteReader(params);
  const { headers } = readParams(input, rules);
  checkParamBytes(input.position, rules);
  return headers;
}
