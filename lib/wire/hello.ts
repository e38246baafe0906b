// A hello is the message in which a node states its identity and capabilities. On a duplex
// connection (one that carries frames both ways), each end sends a hello after the handshake and
// before any frame. A hello is a length, tagged fields and a checksum. A reader skips the fields
// that it does not know, so new fields can be added without a new messaging version.

import { viewOf } from "../base/bytes.ts";
import { canonicalHost, type Endpoint, toDialable } from "../base/endpoint.ts";
import { ProtocolError } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import { readAddress, writeAddress } from "../codec/address.ts";
import { type Codec, text } from "../codec/codecs.ts";
import { DataInput } from "../codec/data_input.ts";
import { DataOutput } from "../codec/data_output.ts";
import { type Framing, FRAMINGS } from "./frame.ts";
import { verifyChecksum, withChecksum } from "./handshake_messages.ts";
import type { ReadBuffer } from "./read_buffer.ts";

/** The identity and capabilities of the node that sends this hello. */
export interface Hello {
  /**
   * Identifies one run of the sender's service, so that peers can detect a restart. It is 16 random
   * hex digits.
   */
  readonly incarnation: string;
  /** The framing of the frames that the sender writes. The two directions may differ. */
  readonly framing: Framing;
  /** The name of the sender's cluster, if it has one. */
  readonly cluster?: string;
  /** The address on which the sender listens. It is absent if the sender does not listen. */
  readonly address?: Endpoint;
  /** The host name of `address`, if the sender advertises one. */
  readonly name?: string;
  /**
   * Sent by the dialler: the address by which it knows the acceptor, then a space and the number of
   * its session with the acceptor. The acceptor may send a reply on any of this dialler's
   * connections that have the same value here.
   */
  readonly to?: string;
  /** Sent by the dialler: the longest time, in ms, that it lets pass without sending anything. */
  readonly heartbeatMs?: number;
  /** Whether the sender is shutting down, and so accepts only replies. */
  readonly leaving?: boolean;
  /**
   * Sent by the dialler: whether this is a side link, which is an extra socket besides the urgent,
   * small and large connections. It carries control messages, or checks whether the peer is alive.
   */
  readonly side?: boolean;
  /**
   * The current reading of the sender's monotonic clock, in ms. The `createdAt` times in the
   * sender's envelopes come from the same clock, so the receiver can tell how long ago a message
   * was sent without synchronized clocks.
   */
  readonly stamp?: number;
  /**
   * Whether the sender wants wall-clock times in the envelopes that it receives, instead of
   * readings of the monotonic clock that its peer gave in `stamp`.
   */
  readonly trustsClocks?: boolean;
  /**
   * Whether the sender understands this library's load shedding, in which an overloaded node
   * refuses ("sheds") requests. Such a node knows that a request which was shed has not run, so it
   * can store a shed write as a hint (a write that the application replays later).
   */
  readonly understandsShedding?: boolean;
  /**
   * Sent by the dialler: a number that identifies this socket. If the socket is lost, the dialler
   * uses the number to ask which of its messages were read.
   */
  readonly link?: number;
  /**
   * Sent by the acceptor of a stream's connection: whether it can multiplex many feeds
   * (server-streaming calls) on this connection.
   */
  readonly sharesFeeds?: boolean;
  /**
   * Whether the sender enforces the order of messages that are flagged as ordered. It drops such a
   * message if a later one of the same verb has already started, which can happen after a
   * reconnect.
   */
  readonly keepsOrder?: boolean;
}

/** The largest size of a hello's fields in bytes. It bounds what an unauthorized peer can send. */
export const MAX_HELLO_BYTES = 4096;

/** The longest value of the `cluster` and `to` fields, in UTF-16 code units. */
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

/**
 * The name and codec of each field. A field's tag on the wire is its index here plus 1, so add new
 * fields at the end.
 */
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
  ["heartbeatMs", vint],
  ["leaving", flag],
  ["side", flag],
  ["stamp", fieldOf<number>((stamp, out) => out.writeInt(stamp), (input) => input.readInt())],
  ["trustsClocks", flag],
  ["understandsShedding", flag],
  ["link", vint],
  ["sharesFeeds", flag],
  ["keepsOrder", flag],
];

/** Encodes a hello. Fields that are `undefined` or `false` are left out. */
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

/** Reads a hello. Throws a `ProtocolError` if it is too long or malformed. */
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
    const input = verifyChecksum(bytes);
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
