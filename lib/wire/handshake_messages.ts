// The two messages of the handshake, Initiate and Accept, and their encoding. `handshake.ts` runs
// the exchange. "Duplex" is this library's extension that lets replies return on the request's
// connection. Cassandra's connections are one-way.

import { viewOf } from "../base/bytes.ts";
import { ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { ProtocolError } from "../base/errors.ts";
import { toHex } from "../base/hex.ts";
import { checkAddressLength, readAddress, writeAddress } from "../codec/address.ts";
import { DataInput } from "../codec/data_input.ts";
import { DataOutput } from "../codec/data_output.ts";
import { isLegacy, type VersionRange } from "../codec/versions.ts";
import { crc32 } from "./crc.ts";
import { foreignProblem, looksLikeTls } from "./foreign.ts";
import { type Framing, FRAMINGS } from "./frame.ts";
import type { ByteSink, ReadBuffer } from "./read_buffer.ts";

/** Cassandra's magic number, with which the dialler starts every connection. */
export const PROTOCOL_MAGIC = 0xca552dfa;

/** The Initiate flag that marks a connection for a stream instead of for messages. */
const STREAMING_BIT = 8;
/** The Initiate flag with which the dialler asks for duplex. Cassandra ignores it. */
const DUPLEX_BIT = 32;

/**
 * An acceptor that agrees to duplex puts this value in the high 16 bits of the Accept's
 * `useVersion` field.
 */
const DUPLEX_MARK = 0x4458;

/** What a connection carries: urgent, small or large messages, or a stream. */
export type Purpose = ConnectionType | "stream";

/** The first message of a connection, which the dialler sends. */
export interface Initiate {
  readonly purpose: Purpose;
  readonly framing: Framing;
  /**
   * The version that the dialler asks for. If it is below 12, the message ends after the flags and
   * has neither `versions` nor `from`.
   */
  readonly requestVersion: number;
  readonly versions?: VersionRange;
  readonly from?: Endpoint;
  /** Whether the dialler asks for a duplex connection. */
  readonly duplex?: boolean;
}

/** The acceptor's answer to an {@link Initiate}. Before version 12 it has only `maxVersion`. */
export interface Accept {
  /** The newest version that the acceptor supports. */
  readonly maxVersion: number;
  /** The version that the acceptor has chosen for this connection. */
  readonly useVersion?: number;
  readonly duplex?: boolean;
}

/** The input and the output of the socket on which a handshake runs. */
export interface Channel {
  readonly input: ReadBuffer;
  readonly output: ByteSink;
}

/** What the dialler proposes in its Initiate. `from` is the dialler's own address. */
export interface Offer {
  readonly purpose: Purpose;
  readonly framing: Framing;
  readonly versions: VersionRange;
  readonly from: Endpoint;
  readonly duplex?: boolean;
}

/** The result of a handshake, as the dialler sees it. */
export interface Outcome {
  /**
   * The negotiated version. If it is `undefined`, the dialler must reconnect and pass `peerMax` as
   * the peer's known newest version.
   */
  readonly version: number | undefined;
  /** Whether both ends have agreed to duplex. If so, they exchange hellos (`hello.ts`) next. */
  readonly duplex?: boolean;
  /** The newest version that the acceptor supports. */
  readonly peerMax: number;
}

/** The result of a handshake, as the acceptor sees it. `from` is the dialler's address. */
export interface Agreement {
  readonly purpose: Purpose;
  readonly framing: Framing;
  readonly from: Endpoint;
  readonly version: number;
  /**
   * Whether both ends have agreed to duplex. If so, they exchange hellos (`hello.ts`) next, and the
   * dialler is not authorized until its hello has been read.
   */
  readonly duplex?: boolean;
  /** The newest version that the dialler supports. */
  readonly peerMax: number;
}

/** Appends the CRC-32 of everything written to `out`, and returns the whole message. */
export function withChecksum(out: DataOutput): Uint8Array {
  out.writeInt(crc32(out.toBytes()));
  return out.toBytes();
}

/**
 * Verifies the CRC-32 at the end of `bytes`, and returns an input over the bytes before it. Throws
 * if the checksum is wrong.
 */
export function verifyChecksum(bytes: Uint8Array): DataInput {
  const body = bytes.subarray(0, -4);
  if (crc32(body) !== viewOf(bytes).getUint32(body.length)) {
    throw new ProtocolError("the handshake has a wrong checksum");
  }
  return new DataInput(body);
}

/** Encodes an Initiate, in the short layout if `requestVersion` is below 12. */
export function encodeInitiate(initiate: Offer & { requestVersion: number }): Uint8Array {
  const { purpose, requestVersion, versions, from } = initiate;
  const framing = FRAMINGS.indexOf(initiate.framing);
  const flags = (purpose === "stream" ? STREAMING_BIT : purpose) |
    (framing & 1) << 2 | (framing & 2) << 3 | requestVersion << 8;
  const out = new DataOutput();
  out.writeInt(PROTOCOL_MAGIC);
  if (isLegacy(requestVersion)) {
    out.writeInt(flags);
    return out.toBytes();
  }
  out.writeInt(
    flags | (initiate.duplex ? DUPLEX_BIT : 0) | versions.min << 16 | versions.max << 24,
  );
  writeAddress(out, from, true);
  return withChecksum(out);
}

/** Reads an Initiate. If the dialler's address has no port, `defaultPort` is assumed. */
export async function readInitiate(buffer: ReadBuffer, defaultPort: number): Promise<Initiate> {
  const start = await buffer.peek(4);
  if (viewOf(start).getUint32(0) !== PROTOCOL_MAGIC) {
    throw new ProtocolError(foreignProblem(start));
  }
  const flags = viewOf(await buffer.peek(8)).getUint32(4);
  const requestVersion = flags >> 8 & 0xff;
  const versions = { min: flags >> 16 & 0xff, max: flags >>> 24 };
  const framing = FRAMINGS[flags >> 2 & 1 | flags >> 3 & 2];
  if (framing === undefined) throw new ProtocolError("the handshake names an unknown framing");
  // Cassandra 3 leaves the connection type as 0, which is treated as the small connection.
  const purpose = flags & STREAMING_BIT ? "stream" : flags & 3 || ConnectionType.SMALL;
  if (isLegacy(requestVersion) || isLegacy(versions.max)) {
    buffer.take(8);
    return { purpose, framing, requestVersion };
  }
  const addressLength = (await buffer.peek(9))[8];
  checkAddressLength(addressLength);
  await buffer.peek(13 + addressLength);
  const input = verifyChecksum(buffer.take(13 + addressLength));
  input.skip(8);
  const initiate = {
    purpose,
    framing,
    requestVersion,
    versions,
    from: readAddress(input, defaultPort),
  } as const;
  return flags & DUPLEX_BIT ? { ...initiate, duplex: true } : initiate;
}

/** Encodes an Accept. Without `useVersion`, it has the short layout of versions 10 and 11. */
export function encodeAccept({ maxVersion, useVersion, duplex }: Accept): Uint8Array {
  const out = new DataOutput();
  out.writeInt(maxVersion);
  if (useVersion === undefined) return out.toBytes();
  out.writeInt(duplex ? DUPLEX_MARK << 16 | useVersion : useVersion);
  return withChecksum(out);
}

/** Reads the Accept that answers an Initiate for `requestVersion`. */
export async function readAccept(buffer: ReadBuffer, requestVersion: number): Promise<Accept> {
  if (!await buffer.fill(4)) throw closedInHandshake();
  const start = await buffer.peek(4);
  const maxVersion = viewOf(start).getUint32(0);
  if (maxVersion > 0xff) {
    throw new ProtocolError(
      looksLikeTls(start)
        ? "the peer requires TLS, and this node did not use it"
        : `the peer does not speak this protocol: it answered with the bytes ${toHex(start)}`,
    );
  }
  if (isLegacy(maxVersion) || isLegacy(requestVersion)) {
    buffer.take(4);
    return { maxVersion };
  }
  await buffer.peek(12);
  const input = verifyChecksum(buffer.take(12));
  input.skip(4);
  const useVersion = input.readInt();
  if (useVersion >>> 16 !== DUPLEX_MARK) return { maxVersion, useVersion };
  return { maxVersion, useVersion: useVersion & 0xffff, duplex: true };
}

/** Creates the error for a peer that closes the connection instead of answering the handshake. */
export function closedInHandshake(): ProtocolError {
  return new ProtocolError(
    "the peer closed the connection during the handshake; it may be at a limit, require TLS, " +
      "or have refused this node or its certificate",
  );
}
