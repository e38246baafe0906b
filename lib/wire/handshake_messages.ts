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

/** The first four bytes of every connection. */
export const PROTOCOL_MAGIC = 0xca552dfa;

const STREAMING_BIT = 8;
const DUPLEX_BIT = 32;

/** In the high half of the version to use, it says that the acceptor agrees to duplex. */
const DUPLEX_MARK = 0x4458;

/** What a connection is for. */
export type Purpose = ConnectionType | "stream";

/** The first message of a connection. */
export interface Initiate {
  readonly purpose: Purpose;
  readonly framing: Framing;
  /** Below 12, the message ends after the flags and has neither `versions` nor `from`. */
  readonly requestVersion: number;
  readonly versions?: VersionRange;
  readonly from?: Endpoint;
  /** Whether the dialler asks for a duplex connection. */
  readonly duplex?: boolean;
}

/** The answer to an {@link Initiate}. Before version 12 it has only `maxVersion`. */
export interface Accept {
  readonly maxVersion: number;
  readonly useVersion?: number;
  readonly duplex?: boolean;
}

/** Both directions of a connection. */
export interface Channel {
  readonly input: ReadBuffer;
  readonly output: ByteSink;
}

/** What the dialling side asks for. */
export interface Offer {
  readonly purpose: Purpose;
  readonly framing: Framing;
  readonly versions: VersionRange;
  readonly from: Endpoint;
  readonly duplex?: boolean;
}

/** How a handshake ended for the dialling side. */
export interface Outcome {
  /** `undefined` means: dial again, now that `peerMax` is known. */
  readonly version: number | undefined;
  /** Whether both ends have agreed to duplex, so that their hellos come next. */
  readonly duplex?: boolean;
  readonly peerMax: number;
}

/** What the accepting side learns. */
export interface Agreement {
  readonly purpose: Purpose;
  readonly framing: Framing;
  readonly from: Endpoint;
  readonly version: number;
  /** Whether the hellos come next. The peer is admitted only after its own. */
  readonly duplex?: boolean;
  readonly peerMax: number;
}

/** All that was written, and its checksum. */
export function withChecksum(out: DataOutput): Uint8Array {
  out.writeInt(crc32(out.toBytes()));
  return out.toBytes();
}

/** The bytes before the checksum. It throws if that is wrong. */
export function checked(bytes: Uint8Array): DataInput {
  const body = bytes.subarray(0, -4);
  if (crc32(body) !== viewOf(bytes).getUint32(body.length)) {
    throw new ProtocolError("the handshake has a wrong checksum");
  }
  return new DataInput(body);
}

/** The bytes of an Initiate. */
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

/** Reads an Initiate. An address without a port gets `defaultPort`. */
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
  // Cassandra 3 does not say which of its connections this is.
  const purpose = flags & STREAMING_BIT ? "stream" : flags & 3 || ConnectionType.SMALL;
  if (isLegacy(requestVersion) || isLegacy(versions.max)) {
    buffer.take(8);
    return { purpose, framing, requestVersion };
  }
  const addressLength = (await buffer.peek(9))[8];
  checkAddressLength(addressLength);
  await buffer.peek(13 + addressLength);
  const input = checked(buffer.take(13 + addressLength));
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

/** The bytes of an Accept. */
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
  const input = checked(buffer.take(12));
  input.skip(4);
  const useVersion = input.readInt();
  if (useVersion >>> 16 !== DUPLEX_MARK) return { maxVersion, useVersion };
  return { maxVersion, useVersion: useVersion & 0xffff, duplex: true };
}

/** The error for a peer that hangs up instead of answering. */
export function closedInHandshake(): ProtocolError {
  return new ProtocolError(
    "the peer closed the connection during the handshake; it may be at a limit, require TLS, " +
      "or have refused this node or its certificate",
  );
}
