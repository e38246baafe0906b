import type { ByteReader } from "../codec/data_input.ts";
import type { ByteWriter } from "../codec/data_output.ts";
import { type Int64, vintSize, writeVint } from "../codec/vint.ts";
import {
  checkParamBytes,
  type Extras,
  type ParamRules,
  readParams,
  skipParams,
} from "../message/params.ts";
import type { VerbDefinition } from "../message/verb.ts";
import { Verb } from "../message/verb_ids.ts";

/** The `failureCode` of a message that is not a failure. */
export const NO_FAILURE = -1;

/** The `expiresIn` of a message whose format has none, so that its verb's timeout applies. */
export const VERB_TIMEOUT = -1;

/** What an envelope says about a message to send, apart from its times and its size. */
export interface OutgoingEnvelope {
  readonly id: Int64;
  readonly verb: VerbDefinition;
  readonly flags: number;
  /** From `encodeParams`. */
  readonly params: Uint8Array | undefined;
  /** A failure has this code in place of a payload. */
  readonly failureCode: number;
}

/** A received envelope. A connection reads every message into the same one. */
export class Envelope {
  id: Int64 = 0;
  /** The low 32 bits of the sender's wall clock, as a signed integer. */
  createdAt = 0;
  expiresIn = 0;
  verbId = 0;
  flags = 0;
  extras: Extras | undefined = undefined;
  /** Why the parameters could not be read. That costs only this message. */
  paramError: unknown = undefined;
  failureCode = NO_FAILURE;
  payloadSize = 0;
}

/** The bytes of a message, envelope included. */
export function messageSize(
  message: OutgoingEnvelope,
  expiresIn: number,
  payloadSize: number,
): number {
  if (message.failureCode !== NO_FAILURE) payloadSize = vintSize(message.failureCode);
  return vintSize(message.id) + 4 + vintSize(expiresIn) + vintSize(message.verb.id) +
    vintSize(message.flags) + (message.params?.length ?? 1) + vintSize(payloadSize) + payloadSize;
}

/** Writes all that comes before the payload. `out` must have the room: this does not grow it. */
export function writeEnvelope(
  out: ByteWriter,
  message: OutgoingEnvelope,
  createdAt: number,
  expiresIn: number,
  payloadSize: number,
): void {
  const bytes = out.bytes;
  let at = writeVint(bytes, out.position, message.id);
  out.view.setInt32(at, createdAt);
  at = writeVint(bytes, at + 4, expiresIn);
  at = writeVint(bytes, at, message.verb.id);
  at = writeVint(bytes, at, message.flags);
  if (message.params === undefined) bytes[at++] = 0;
  else {
    bytes.set(message.params, at);
    at += message.params.length;
  }
  if (message.failureCode === NO_FAILURE) at = writeVint(bytes, at, payloadSize);
  else {
    bytes[at++] = vintSize(message.failureCode);
    at = writeVint(bytes, at, message.failureCode);
  }
  out.position = at;
}

/** Reads up to the payload. It throws if the message's extent cannot be told. */
export function readEnvelope(input: ByteReader, envelope: Envelope, rules: ParamRules): void {
  envelope.id = input.readInt64Vint();
  envelope.createdAt = input.readInt();
  // Cassandra writes a negative time for a reply whose request has already expired.
  envelope.expiresIn = Math.max(0, Number(input.readInt64Vint()));
  envelope.verbId = input.readUnsignedVInt();
  const flags = input.readInt64Vint();
  envelope.flags = typeof flags === "number" ? flags & 0x7fffffff : Number(flags & 0x7fffffffn);
  envelope.extras = envelope.paramError = undefined;
  const paramsStart = input.position;
  const paramCount = input.readUnsignedVInt();
  if (paramCount > 0) {
    skipParams(input, paramCount);
    parseParams(input, paramsStart, envelope, rules);
  }
  envelope.payloadSize = input.readUnsignedVInt();
  envelope.failureCode = envelope.verbId === Verb.FAILURE_RSP
    ? peekFailureCode(input, envelope.payloadSize)
    : NO_FAILURE;
}

/** The vint that a failure's payload begins with, or 0. Every known code takes one byte or two. */
function peekFailureCode({ bytes, position, remaining }: ByteReader, payloadSize: number): number {
  const room = Math.min(payloadSize, remaining);
  const first = room > 0 ? bytes[position] : 0;
  if (first < 0x80) return first;
  return first < 0xc0 && room > 1 ? (first & 0x3f) << 8 | bytes[position + 1] : 0;
}

function parseParams(
  input: ByteReader,
  start: number,
  envelope: Envelope,
  rules: ParamRules,
): void {
  const end = input.position;
  try {
    checkParamBytes(end - start, rules);
    input.position = start;
    envelope.extras = readParams(input, rules);
  } catch (error) {
    envelope.paramError = error;
  }
  input.position = end;
}
