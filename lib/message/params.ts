import { checkChoice, checkInteger, invalid } from "../base/check.ts";
import { type Endpoint, toDialable } from "../base/endpoint.ts";
import { TooLargeError } from "../base/errors.ts";
import { readAddress, writeAddress } from "../codec/address.ts";
import { uuid } from "../codec/cassandra.ts";
import type { ByteReader } from "../codec/data_input.ts";
import { ByteWriter } from "../codec/data_output.ts";
import type { Int64 } from "../codec/vint.ts";

/** A node that the receiver passes a message on to. */
export interface ForwardTarget {
  /** Its IP address and port. */
  readonly address: Endpoint;
  /** The id of its copy. Default: the message's own. */
  readonly id?: number | bigint;
}

/** Cassandra's message parameters. Any other that arrives is skipped. */
export interface MessageParams {
  /** Nodes that the receiver passes the message on to. They reply to the first sender. */
  readonly forwardTo?: readonly ForwardTarget[];
  /** The IP address and port that the reply goes to, in place of the sender. */
  readonly respondTo?: Endpoint;
  /** The UUID of a Cassandra tracing session. */
  readonly traceSession?: string;
  /** What Cassandra is tracing. */
  readonly traceType?: "NONE" | "QUERY" | "REPAIR";
  /** The count of tombstones that failed a read. */
  readonly tombstoneFail?: number;
  /** The count of tombstones that drew a warning. */
  readonly tombstoneWarning?: number;
  /** The size that failed a local read. */
  readonly localReadSizeFail?: bigint;
  /** The size of a local read that drew a warning. */
  readonly localReadSizeWarn?: bigint;
  /** The row index size that failed a read. */
  readonly rowIndexReadSizeFail?: bigint;
  /** The row index size that drew a warning. */
  readonly rowIndexReadSizeWarn?: bigint;
  /** The count of indexes that drew a warning. */
  readonly tooManyReferencedIndexesWarn?: number;
  /** The count of indexes that failed a read. */
  readonly tooManyReferencedIndexesFail?: number;
}

/** All of a message's parameters: Cassandra's, and the application's in `CUSTOM_MAP`. */
export interface Extras extends MessageParams {
  readonly headers?: ReadonlyMap<string, Uint8Array>;
}

/** The parameters of a message to send, whose headers may still be text. */
export interface OutgoingExtras extends MessageParams {
  readonly headers?: ReadonlyMap<string, string | Uint8Array>;
}

/** The highest that `maxParams` may be set. */
export const MAX_PARAMS = 1024;

/** The limits on a message's parameters, and the port of addresses that have none. */
export interface ParamRules {
  /** The most params, headers or forwarding targets. */
  readonly maxParams: number;
  /** The most bytes that all of them may take. */
  readonly maxHeaderBytes: number;
  readonly defaultPort: number;
}

/** How one parameter's value is written. */
export interface ParamCodec<T = unknown> {
  write(value: T, out: ByteWriter, messageId: Int64): void;
  /** `input` ends where the value does. */
  read(input: ByteReader, rules: ParamRules): T;
}

/** A parameter: its wire id, its key in {@link Extras} and its codec. */
export type Param = readonly [id: number, key: keyof Extras, codec: ParamCodec];

/** Returns `count` if a message may have that many of `what`. */
export function checkCount(count: number, what: string, rules: ParamRules): number {
  if (count <= rules.maxParams) return count;
  throw new TooLargeError(`it has ${count} ${what}, and limits.maxParams is ${rules.maxParams}`);
}

/** Throws unless a message's parameters may take `size` bytes. */
export function checkParamBytes(size: number, rules: ParamRules): void {
  if (size <= rules.maxHeaderBytes) return;
  throw new TooLargeError(
    `its headers take ${size} bytes, and limits.maxHeaderBytes is ${rules.maxHeaderBytes}`,
  );
}

/** Reads an address that a peer wants this node to dial. It throws unless that can be a node's. */
export function readDialable(input: ByteReader, rules: ParamRules, length?: number): Endpoint {
  return toDialable(readAddress(input, rules.defaultPort, length));
}

const int32: ParamCodec<number> = {
  write: (value: number, out: ByteWriter): void => out.writeInt(value),
  read: (input: ByteReader): number => input.readInt(),
};

const int64: ParamCodec<bigint> = {
  write: (value: bigint, out: ByteWriter): void => out.writeLong(value),
  read: (input: ByteReader): bigint => input.readLong(),
};

const address: ParamCodec<Endpoint> = {
  write: (value: Endpoint, out: ByteWriter): void => writeAddress(out, value, true),
  read: (input: ByteReader, rules: ParamRules): Endpoint => readDialable(input, rules),
};

const TRACE_TYPES = ["NONE", "QUERY", "REPAIR"];

const traceType: ParamCodec<string> = {
  write: (value: string, out: ByteWriter): void =>
    out.writeByte(TRACE_TYPES.indexOf(checkChoice("traceType", value, TRACE_TYPES))),
  read: (input: ByteReader): string => TRACE_TYPES[input.readUnsignedByte()] ?? "NONE",
};

const forwardTo: ParamCodec<readonly ForwardTarget[]> = {
  write(targets: readonly ForwardTarget[], out: ByteWriter, messageId: Int64): void {
    out.writeUnsignedVInt(targets.length);
    for (const target of targets) {
      writeAddress(out, target.address, true);
      out.writeInt64Vint(target.id ?? messageId);
    }
  },
  read(input: ByteReader, rules: ParamRules): ForwardTarget[] {
    const length = checkCount(input.readUnsignedVInt(), "forwarding targets", rules);
    return Array.from({ length }, () => ({
      address: address.read(input, rules),
      id: input.readInt64Vint(),
    }));
  },
};

const customMap: ParamCodec<ReadonlyMap<string, string | Uint8Array>> = {
  write(headers: ReadonlyMap<string, string | Uint8Array>, out: ByteWriter): void {
    out.writeUnsignedVInt(headers.size);
    for (const [name, value] of headers) {
      out.writeUTF(name);
      if (typeof value === "string") out.writeSizedText(value);
      else out.writeSizedBytes(value);
    }
  },
  read(input: ByteReader, rules: ParamRules): Map<string, Uint8Array> {
    const headers = new Map<string, Uint8Array>();
    for (let left = checkCount(input.readUnsignedVInt(), "headers", rules); left > 0; left--) {
      headers.set(input.readName(), input.readBytes(input.readUnsignedVInt()));
    }
    return headers;
  },
};

/** Throws for the values that make Cassandra close the connection, and lose other messages. */
export function checkForCassandra(
  { traceSession, forwardTo }: OutgoingExtras,
  messageId: Int64,
): void {
  if (traceSession !== undefined && traceSession[14] !== "1") {
    invalid("traceSession", "a version 1 UUID", traceSession);
  }
  if (!forwardTo?.length) return;
  // Cassandra 5.0 forwards under the message's own id.
  for (const { id = messageId } of [...forwardTo, { id: messageId }]) {
    checkInteger("An id that forwardTo passes on", Number(id), -(2 ** 31), 2 ** 31 - 1);
  }
}

/** The known parameters, in the order in which they are written. */
export const PARAMS: readonly Param[] = [
  [0, "forwardTo", forwardTo],
  [1, "respondTo", address],
  [5, "traceSession", { write: uuid.encode, read: uuid.decode }],
  [6, "traceType", traceType],
  [8, "tombstoneFail", int32],
  [9, "tombstoneWarning", int32],
  [10, "localReadSizeFail", int64],
  [11, "localReadSizeWarn", int64],
  [12, "rowIndexReadSizeFail", int64],
  [13, "rowIndexReadSizeWarn", int64],
  [14, "headers", customMap],
  [16, "tooManyReferencedIndexesWarn", int32],
  [17, "tooManyReferencedIndexesFail", int32],
];

/** The keys of {@link MessageParams}. */
export const PARAM_NAMES: readonly string[] = PARAMS.map(([, key]) => key)
  .filter((key) => key !== "headers");

const BY_ID = new Map(PARAMS.map((param) => [param[0], param]));
const BY_KEY = new Map<string, Param>(PARAMS.map((param) => [param[1], param]));

/** The parameters that a message has, in the order in which they are written. */
function presentIn(extras: OutgoingExtras): Param[] {
  const present: Param[] = [];
  for (const key in extras) {
    const value = key === "headers" ? extras.headers?.size || undefined : extras[key as never];
    if (value !== undefined && BY_KEY.has(key)) present.push(BY_KEY.get(key)!);
  }
  return present.length > 1 ? present.sort(([a], [b]) => a - b) : present;
}

/** Appends a message's parameters, count first. It writes nothing if the message has none. */
export function writeParams(
  out: ByteWriter,
  extras: OutgoingExtras,
  messageId: Int64,
  rules: ParamRules,
): void {
  const present = presentIn(extras);
  if (present.length === 0) return;
  const start = out.position;
  checkCount(extras.headers?.size ?? 0, "headers", rules);
  checkCount(extras.forwardTo?.length ?? 0, "forwarding targets", rules);
  out.writeInt64Vint(checkCount(present.length, "params", rules));
  for (const [id, key, codec] of present) {
    out.writeInt64Vint(id);
    const at = out.beginSized(0);
    codec.write(extras[key], out, messageId);
    out.endSized(at, 0);
  }
  checkParamBytes(out.position - start, rules);
}

/** What {@link writeParams} writes, in bytes of its own. Returns `undefined` if that is nothing. */
export function encodeParams(
  extras: OutgoingExtras,
  messageId: Int64,
  rules: ParamRules,
): Uint8Array | undefined {
  const out = new ByteWriter();
  writeParams(out, extras, messageId, rules);
  return out.position === 0 ? undefined : out.toBytes();
}

/** Passes over `count` parameters. */
export function skipParams(input: ByteReader, count: number): void {
  for (let left = count; left > 0; left--) {
    input.readInt64Vint();
    input.skip(input.readUnsignedVInt());
  }
}

/** Reads the value of `length` bytes that comes next into `extras`, or skips it if it is unknown. */
export function readParamValue(
  input: ByteReader,
  length: number,
  param: Param | undefined,
  extras: Record<string, unknown>,
  rules: ParamRules,
): void {
  const { position, end } = input;
  input.skip(length);
  if (param === undefined) return;
  input.end = input.position;
  input.position = position;
  try {
    extras[param[1]] = param[2].read(input, rules);
  } finally {
    input.position = input.end;
    input.end = end;
  }
}

/** Reads what {@link encodeParams} wrote. */
export function readParams(input: ByteReader, rules: ParamRules): Extras {
  const extras = {};
  for (let left = checkCount(input.readUnsignedVInt(), "params", rules); left > 0; left--) {
    const param = BY_ID.get(Number(input.readInt64Vint()));
    readParamValue(input, input.readUnsignedVInt(), param, extras, rules);
  }
  return extras;
}
