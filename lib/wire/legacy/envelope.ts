// Reads and writes the envelope (the header of a message) of messaging versions 10 and 11. Unlike
// the current envelope, it has fixed-width integers, repeats the sender's address, has no time to
// live, and names its optional parameters by text aliases.

import { type Endpoint, ipToBytes, splitEndpoint } from "../../base/endpoint.ts";
import { ProtocolError } from "../../base/errors.ts";
import { checkAddressLength, writeAddress } from "../../codec/address.ts";
import { ByteReader } from "../../codec/data_input.ts";
import type { ByteWriter } from "../../codec/data_output.ts";
import type { Int64 } from "../../codec/vint.ts";
import { MessageFlag } from "../../message/message.ts";
import {
  checkCount,
  checkParamBytes,
  type Extras,
  type ForwardTarget,
  MAX_PARAMS,
  type Param,
  type ParamCodec,
  type ParamRules,
  PARAMS,
  readDialable,
  readParams,
  readParamValue,
} from "../../message/params.ts";
import { Verb } from "../../message/verb_ids.ts";
import { type Envelope, NO_FAILURE, type OutgoingEnvelope, VERB_TIMEOUT } from "../envelope.ts";
import { PROTOCOL_MAGIC } from "../handshake_messages.ts";

/**
 * The optional parameters of an envelope of version 10 or 11. That envelope has no fields for flags
 * or for a failure code, so they travel as parameters too.
 */
interface LegacyExtras extends Extras {
  failed?: boolean;
  failureCode?: number;
  callBack?: boolean;
  trackRepaired?: boolean;
}

function writeId(out: ByteWriter, id: Int64): void {
  if (typeof id !== "number" || (id | 0) !== id) {
    throw new RangeError(`the id ${id} does not fit the 32 bits of versions before 12`);
  }
  out.writeInt(id);
}

function readLength(input: ByteReader): number {
  const length = input.readInt();
  if (length < 0) throw new ProtocolError(`${length} is not a length`);
  return length;
}

/** A parameter that means true by being present. Its value is one byte, which is ignored. */
const flag: ParamCodec<boolean> = {
  write: (_: boolean, out: ByteWriter): void => out.writeByte(0),
  read: (): boolean => true,
};

const code: ParamCodec<number> = {
  write: (value: number, out: ByteWriter): void => out.writeShort(value),
  read: (input: ByteReader): number => input.readUnsignedShort(),
};

/** An IP address with no length byte and no port. */
const bareIp: ParamCodec<Endpoint> = {
  write: (address: Endpoint, out: ByteWriter): void =>
    out.writeBytes(ipToBytes(splitEndpoint(address).hostname)),
  read: (input: ByteReader, rules: ParamRules): Endpoint =>
    readDialable(input, rules, input.remaining),
};

const forwardTo: ParamCodec<readonly ForwardTarget[]> = {
  write(targets: readonly ForwardTarget[], out: ByteWriter, messageId: Int64): void {
    out.writeInt(targets.length);
    for (const { address, id } of targets) {
      writeAddress(out, address, false);
      writeId(out, id ?? messageId);
    }
  },
  read(input: ByteReader, rules: ParamRules): ForwardTarget[] {
    const length = checkCount(readLength(input), "forwarding targets", rules);
    return Array.from({ length }, () => ({
      address: readDialable(input, rules),
      id: input.readInt(),
    }));
  },
};

/**
 * Describes the parameter that is stored under `key`. Without `codec`, its value is encoded as in
 * the current format. The numeric type is -1, because these versions identify parameters by alias.
 */
function param(key: keyof LegacyExtras, codec?: ParamCodec): Param {
  return [-1, key as keyof Extras, codec ?? PARAMS.find((known) => known[1] === key)![2]];
}

/** The known parameters, by the alias that names them on the wire. */
const BY_ALIAS = new Map<string, Param>([
  ["FWD_TO", param("forwardTo", forwardTo)],
  ["FWD_FRM", param("respondTo", bareIp)],
  ["FAIL", param("failed", flag)],
  ["FAIL_REASON", param("failureCode", code)],
  ["CAL_BAC", param("callBack", flag)],
  ["TraceSession", param("traceSession")],
  ["TraceType", param("traceType")],
  ["TrackRepaired", param("trackRepaired", flag)],
  ["TSF", param("tombstoneFail")],
  ["TSW", param("tombstoneWarning")],
  ["LRSF", param("localReadSizeFail")],
  ["LRSW", param("localReadSizeWarn")],
  ["RIRSF", param("rowIndexReadSizeFail")],
  ["RIRSW", param("rowIndexReadSizeWarn")],
  ["CUSTOM", param("headers")],
]);

/**
 * No limits, for decoding the parameters of an outgoing message in order to re-encode them in the
 * old format. Those parameters were already validated when the application sent the message.
 */
const TRUSTED: ParamRules = { maxParams: Infinity, maxHeaderBytes: Infinity, defaultPort: 0 };

/** Writes a message's envelope. `_expiresIn` is unused, because this format has no time to live. */
export function writeLegacyEnvelope(
  out: ByteWriter,
  message: OutgoingEnvelope,
  createdAt: number,
  _expiresIn: number,
  payloadSize: number,
  from: Endpoint,
): void {
  const { verb, flags, params, failureCode } = message;
  out.writeInt(PROTOCOL_MAGIC);
  writeId(out, message.id);
  out.writeInt(createdAt | 0);
  writeAddress(out, from, false);
  const genericReply = verb.priority === "urgent" && failureCode === NO_FAILURE
    ? Verb.INTERNAL_RSP
    : Verb.REQUEST_RSP;
  out.writeInt(verb.isResponse ? genericReply : verb.id);

  const extras: LegacyExtras = params ? readParams(new ByteReader(params), TRUSTED) : {};
  if (failureCode !== NO_FAILURE) Object.assign(extras, { failed: true, failureCode });
  if (flags & MessageFlag.CALL_BACK_ON_FAILURE) extras.callBack = true;
  if (flags & MessageFlag.TRACK_REPAIRED_DATA) extras.trackRepaired = true;
  const present = [...BY_ALIAS].filter(([, [, key]]) => extras[key] !== undefined);
  out.writeInt(present.length);
  for (const [alias, [, key, codec]] of present) {
    out.writeUTF(alias);
    out.writeInt(0);
    const start = out.position;
    codec.write(extras[key], out, message.id);
    out.view.setInt32(start - 4, out.position - start);
  }
  out.writeInt(payloadSize);
}

/**
 * Reads the fields that precede the parameters: magic number, id, creation time, sender and verb.
 */
function readFixedFields(input: ByteReader, envelope: Envelope): void {
  if (input.readUnsignedInt() !== PROTOCOL_MAGIC) {
    throw new ProtocolError("a message does not begin with the protocol's magic number");
  }
  envelope.id = input.readInt();
  envelope.createdAt = input.readInt();
  // The sender's address is skipped. The sender is always taken to be the peer that the handshake
  // authorized, so that a message cannot claim another identity.
  const addressLength = input.readUnsignedByte();
  checkAddressLength(addressLength);
  input.skip(addressLength);
  envelope.verbId = input.readInt();
}

/**
 * Reads an envelope without decoding its parameters, which is enough to learn the message's size.
 * Leaves `input` at the start of the payload, and returns the offset of the parameters.
 */
export function scanLegacyEnvelope(input: ByteReader, envelope: Envelope): number {
  readFixedFields(input, envelope);
  const paramsStart = input.position;
  const count = readLength(input);
  // An envelope that arrives in pieces is scanned from its start after each piece. Limiting the
  // count keeps a peer from making those repeated scans expensive.
  if (count > MAX_PARAMS) throw new ProtocolError(`a message has ${count} parameters`);
  for (let left = count; left > 0; left--) {
    input.skip(input.readUnsignedShort());
    input.skip(readLength(input));
  }
  envelope.payloadSize = readLength(input);
  return paramsStart;
}

/**
 * Reads a message's envelope into `envelope`, and leaves `input` at the start of the payload.
 * Throws if the envelope is so malformed that the end of the message cannot be found.
 */
export function readLegacyEnvelope(input: ByteReader, envelope: Envelope, rules: ParamRules): void {
  const paramsStart = scanLegacyEnvelope(input, envelope);
  const payloadStart = input.position;
  const all: LegacyExtras & Record<string, unknown> = {};
  envelope.paramError = undefined;
  try {
    checkParamBytes(payloadStart - 4 - paramsStart, rules);
    input.position = paramsStart;
    for (let left = checkCount(input.readInt(), "params", rules); left > 0; left--) {
      const known = BY_ALIAS.get(input.readUTF());
      readParamValue(input, input.readInt(), known, all, rules);
    }
  } catch (error) {
    envelope.paramError = error;
  }
  input.position = payloadStart;

  const { failed, failureCode = 0, callBack, trackRepaired, ...extras } = all;
  envelope.expiresIn = VERB_TIMEOUT;
  envelope.flags = (callBack ? MessageFlag.CALL_BACK_ON_FAILURE : 0) |
    (trackRepaired ? MessageFlag.TRACK_REPAIRED_DATA : 0);
  envelope.extras = Object.keys(extras).length > 0 ? extras : undefined;
  if (failed) envelope.verbId = Verb.FAILURE_RSP;
  envelope.failureCode = envelope.verbId === Verb.FAILURE_RSP ? failureCode : NO_FAILURE;
}
