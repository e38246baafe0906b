// What the two ends of a duplex connection tell each other before any frame: a length, tagged
// fields and a checksum. A reader skips the fields that it does not know.

import { viewOf } from "../base/bytes.ts";
import { canonicalHost, type Endpoint, toDialable } from "../base/endpoint.ts";
import { ProtocolError } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import { readAddress, writeAddress } from "../codec/address.ts";
import { type Codec, text } from "../codec/codecs.ts";
import { DataInput } from "../codec/data_input.ts";
import { DataOutput } from "../codec/data_output.ts";
import { type Framing, FRAMINGS } from "./frame.ts";
import { checked, withChecksum } from "./handshake_messages.ts";
import type { ReadBuffer } from "./read_buffer.ts";

/** One end's account of itself. */
export interface Hello {
  /** 16 hex digits that are random for each service. */
  readonly incarnation: string;
  /** The framing of what this end writes. */
  readonly framing: Framing;
  readonly cluster?: string;
  /** Where it listens, if it does. */
  readonly address?: Endpoint;
  /** The host name of that address, if it has one. */
  readonly name?: string;
  /** From the dialler: what it calls the acceptor. Connections that agree on it share replies. */
  readonly to?: string;
  /** From the dialler: the longest that it stays silent. */
  readonly beatMs?: number;
  /** It is shutting down, and takes nothing but replies. */
  readonly leaving?: boolean;
  /** From the dialler: the connection is for control messages alone. */
  readonly side?: boolean;
  /** Its timestamp now, from a clock that never steps. Its envelopes go on from there. */
  readonly stamp?: number;
  /** It wants true dates in envelopes instead. */
  readonly trustsClocks?: boolean;
  /** It knows that a request which was shed has not run, and keeps a hint for such a write. */
  readonly takesRefusals?: boolean;
  /** From the dialler: a number for this link, by which it can ask about it once it is lost. */
  readonly link?: number;
  /** From the acceptor of a stream's connection: it can serve many feeds on this connection. */
  readonly sharesFeeds?: boolean;
  /** It drops a message that is marked as ordered, once a later one has started. */
  readonly keepsOrder?: boolean;
}

/** The most bytes that the fields may take. */
export const MAX_HELLO_BYTES = 4096;

/** The most UTF-16 units in a text field. */
export const MAX_NAME_LENGTH = 300;

function fieldOf<T>(encode: Codec<T>["encode"], decode: Codec<T>["decode"]): Codec<unknown> {
  return { encode, decode };
}

function refuse(what: string): never {
  throw new RangeError(what);
}

const name = fieldOf(text.encode, (input) => {
  const value = input.readText();
  return value.length <= MAX_NAME_LENGTH ? value : refuse("a name is too long");
});
const vint = fieldOf<number>(
  (n, out) => out.writeUnsignedVInt(n),
  (input) => input.readUnsignedVInt(),
);
const flag = fieldOf<boolean>(() => {}, () => true);

/** The fields, in the order of their tags, which start at 1. */
const FIELDS: readonly (readonly [keyof Hello, Codec<unknown>])[] = [
  [
    "incarnation",
    fieldOf<string>(
      (id, out) => out.writeLong(BigInt(`0x${id}`)),
      (input) => BigInt.asUintN(64, input.readLong()).toString(16).padStart(16, "0"),
    ),
  ],
  [
    "framing",
    fieldOf<Framing>(
      (framing, out) => out.writeByte(FRAMINGS.indexOf(framing)),
      (input) => FRAMINGS[input.readUnsignedByte()] ?? refuse("the framing is unknown"),
    ),
  ],
  ["cluster", name],
  [
    "address",
    fieldOf<Endpoint>(
      (address, out) => writeAddress(out, address, true),
      (input) => toDialable(readAddress(input, 0)),
    ),
  ],
  ["name", fieldOf(text.encode, (input) => canonicalHost(input.readText()))],
  ["to", name],
  ["beatMs", vint],
  ["leaving", flag],
  ["side", flag],
  ["stamp", fieldOf<number>((stamp, out) => out.writeInt(stamp), (input) => input.readInt())],
  ["trustsClocks", flag],
  ["takesRefusals", flag],
  ["link", vint],
  ["sharesFeeds", flag],
  ["keepsOrder", flag],
];

/** The bytes of a hello. */
export function encodeHello(hello: Hello): Uint8Array {
  const fields = new DataOutput();
  for (const [index, [key, codec]] of FIELDS.entries()) {
    if (hello[key] === undefined || hello[key] === false) continue;
    const value = new DataOutput();
    codec.encode(hello[key], value);
    const bytes = value.toBytes();
    fields.writeUnsignedVInt(index + 1);
    fields.writeUnsignedVInt(bytes.length);
    fields.writeBytes(bytes);
  }
  const out = new DataOutput();
  const body = fields.toBytes();
  out.writeShort(body.length);
  out.writeBytes(body);
  return withChecksum(out);
}

/** Reads a hello. */
export async function readHello(buffer: ReadBuffer): Promise<Hello> {
  const length = viewOf(await buffer.peek(2)).getUint16(0);
  if (length > MAX_HELLO_BYTES) {
    throw new ProtocolError(
      `the peer's hello takes ${length} bytes, and the limit is ${MAX_HELLO_BYTES}`,
    );
  }
  await buffer.peek(length + 6);
  const bytes = buffer.take(length + 6);
  const hello: Partial<Record<keyof Hello, unknown>> = {};
  try {
    const input = checked(bytes);
    input.skip(2);
    while (input.remaining > 0) {
      const field = FIELDS[input.readUnsignedVInt() - 1];
      const value = new DataInput(input.readBytes(input.readUnsignedVInt()));
      if (field !== undefined) hello[field[0]] = field[1].decode(value);
    }
    if (!hello.incarnation || !hello.framing) refuse("it lacks the incarnation or the framing");
  } catch (cause) {
    throw new ProtocolError(`the peer's hello is malformed: ${messageOf(cause)}`, { cause });
  }
  return hello as Hello;
}
