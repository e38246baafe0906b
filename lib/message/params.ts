// A message's parameters are the optional entries in its envelope (the fields that precede the
// payload), each written as an id, a length and a value. Cassandra's protocol defines the ids. The
// application's headers all travel in one parameter, which Cassandra calls `CUSTOM_MAP`.

import { checkChoice, checkInteger, invalid } from "../base/check.ts";
import { type Endpoint, toDialable } from "../base/endpoint.ts";
import { TooLargeError } from "../base/errors.ts";
import { readAddress, writeAddress } from "../codec/address.ts";
import { uuid } from "../codec/cassandra.ts";
import type { ByteReader } from "../codec/data_input.ts";
import { ByteWriter } from "../codec/data_output.ts";
import type { Int64 } from "../codec/vint.ts";

/** A node to which the receiver of a message forwards a copy. */
export interface ForwardTarget {
  /** The target's IP address and port. The protocol cannot carry a host name here. */
  readonly address: Endpoint;
  /** The message id of the target's copy. Default: the id of the original message. */
  readonly id?: number | bigint;
}

/**
 * The message parameters that Cassandra's protocol defines. A received parameter that is not listed
 * here is skipped.
 */
export interface MessageParams {
  /**
   * Nodes to which the receiver forwards the message. They reply directly to the original sender.
   */
  readonly forwardTo?: readonly ForwardTarget[];
  /** The IP address and port to which the reply is sent, instead of to the sender. */
  readonly respondTo?: Endpoint;
  /** The UUID of a Cassandra tracing session. It must be a version 1 UUID. */
  readonly traceSession?: string;
  /** The kind of operation that Cassandra is tracing. */
  readonly traceType?: "NONE" | "QUERY" | "REPAIR";
  /** The number of tombstones that made a Cassandra read fail. */
  readonly tombstoneFail?: number;
  /** The number of tombstones that made a Cassandra read issue a warning. */
  readonly tombstoneWarning?: number;
  /** The size, in bytes, that made a local Cassandra read fail. */
  readonly localReadSizeFail?: bigint;
  /** The size, in bytes, that made a local Cassandra read issue a warning. */
  readonly localReadSizeWarn?: bigint;
  /** The size of the row index, in bytes, that made a Cassandra read fail. */
  readonly rowIndexReadSizeFail?: bigint;
  /** The size of the row index, in bytes, that made a Cassandra read issue a warning. */
  readonly rowIndexReadSizeWarn?: bigint;
  /** The number of referenced indexes that made a Cassandra read issue a warning. */
  readonly tooManyReferencedIndexesWarn?: number;
  /** The number of referenced indexes that made a Cassandra read fail. */
  readonly tooManyReferencedIndexesFail?: number;
}

/** All the parameters of a received message: Cassandra's, plus the application's headers. */
export interface Extras extends MessageParams {
  readonly headers?: ReadonlyMap<string, Uint8Array>;
}

/** Like {@link Extras}, for a message to send. Its header values may still be strings. */
export interface OutgoingExtras extends MessageParams {
  readonly headers?: ReadonlyMap<string, string | Uint8Array>;
}

/** The highest allowed value of the option `limits.maxParams`. */
export const MAX_PARAMS = 1024;

/** The settings that apply when parameters are read or written. */
export interface ParamRules {
  /** The maximum number of parameters. It also limits the headers and the forwarding targets. */
  readonly maxParams: number;
  /** The maximum encoded size of all of a message's parameters, including its headers. */
  readonly maxHeaderBytes: number;
  /** The port to assume for an address that arrives without one. */
  readonly defaultPort: number;
}

/** Encodes and decodes the value of one parameter. */
export interface ParamCodec<T = unknown> {
  write(value: T, out: ByteWriter, messageId: Int64): void;
  /** Reads the value. `input` is limited to the value's bytes. */
  read(input: ByteReader, rules: ParamRules): T;
}

/** The definition of a parameter: its wire id, its key in {@link Extras} and its codec. */
export type Param = readonly [id: number, key: keyof Extras, codec: ParamCodec];

/**
 * Returns `count` if it is within `maxParams`, and throws otherwise. `what` names the counted items
 * in the error.
 */
export function checkCount(count: number, what: string, rules: ParamRules): number {
  if (count <= rules.maxParams) return count;
  throw new TooLargeError(`it has ${count} ${what}, and limits.maxParams is ${rules.maxParams}`);
}

/** Throws if `size`, the encoded size of a message's parameters, exceeds `maxHeaderBytes`. */
export function checkParamBytes(size: number, rules: ParamRules): void {
  if (size <= rules.maxHeaderBytes) return;
  throw new TooLargeError(
    `its headers take ${size} bytes, and limits.maxHeaderBytes is ${rules.maxHeaderBytes}`,
  );
}

/**
 * Reads an address that a peer wants this node to dial. Throws if the address cannot belong to a
 * single node, as with a multicast address.
 */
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

/**
 * Throws for parameter values that Cassandra cannot decode. Cassandra would react by closing the
 * connection, which would lose other messages too.
 */
export function checkForCassandra(
  { traceSession, forwardTo }: OutgoingExtras,
  messageId: Int64,
): void {
  if (traceSession !== undefined && traceSession[14] !== "1") {
    invalid("traceSession", "a version 1 UUID", traceSession);
  }
  if (!forwardTo?.length) return;
  // The message's own id is checked too, because Cassandra 5.0 uses it for the forwarded copies.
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

/**
 * Returns the definitions of the parameters that are set in `extras`, in the order in which they
 * are written.
 */
function presentIn(extras: OutgoingExtras): Param[] {
  const present: Param[] = [];
  for (const key in extras) {
    const value = key === "headers" ? extras.headers?.size || undefined : extras[key as never];
    if (value !== undefined && BY_KEY.has(key)) present.push(BY_KEY.get(key)!);
  }
  return present.length > 1 ? present.sort(([a], [b]) => a - b) : present;
}

/**
 * Writes the number of parameters, followed by each parameter. If the message has none, it writes
 * nothing, not even the count.
 */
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

/**
 * Like {@link writeParams}, but returns a new array, or `undefined` if the message has no
 * parameters.
 */
export function encodeParams(
  extras: OutgoingExtras,
  messageId: Int64,
  rules: ParamRules,
): Uint8Array | undefined {
  const out = new ByteWriter();
  writeParams(out, extras, messageId, rules);
  return out.position === 0 ? undefined : out.toBytes();
}

/** Skips `count` parameters without decoding them. */
export function skipParams(input: ByteReader, count: number): void {
  for (let left = count; left > 0; left--) {
    input.readInt64Vint();
    input.skip(input.readUnsignedVInt());
  }
}

/**
 * Decodes the next `length` bytes as the value of `param`, and stores it in `extras`. If `param` is
 * `undefined`, because its id is unknown, the bytes are skipped.
 */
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

/** Reads the number of parameters and then each parameter, as {@link writeParams} wrote them. */
export function readParams(input: ByteReader, rules: ParamRules): Extras {
  const extras = {};
  for (let left = checkCount(input.readUnsignedVInt(), "params", rules); left > 0; left--) {
    const param = BY_ID.get(Number(input.readInt64Vint()));
    readParamValue(input, input.readUnsignedVInt(), param, extras, rules);
  }
  return extras;
}
