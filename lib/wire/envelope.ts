// An envelope is the header of one message: its id, creation time, time to live, verb, flags,
// optional parameters and payload size. The payload follows directly. This file reads and writes
// the envelope of messaging versions 12 and 13. Most fields are vints (variable-length integers).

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

/** The value of `failureCode` in any message that is not a failure reply. */
export const NO_FAILURE = -1;

/**
 * The value of `expiresIn` when the envelope has no time to live, as in versions 10 and 11. The
 * receiver then uses the timeout of the message's verb.
 */
export const VERB_TIMEOUT = -1;

/**
 * The envelope fields of a message to send. The timestamps and the payload size are not here: they
 * are passed separately when the envelope is written.
 */
export interface OutgoingEnvelope {
  readonly id: Int64;
  readonly verb: VerbDefinition;
  readonly flags: number;
  /** The optional parameters, such as headers, already encoded by `encodeParams`. */
  readonly params: Uint8Array | undefined;
  /** For a failure reply, the code that is sent as its whole payload. Otherwise `NO_FAILURE`. */
  readonly failureCode: number;
}

/**
 * The fields of a received envelope. To avoid an allocation per message, a connection reuses one
 * instance for every message, so copy any field that must outlive the next read.
 */
export class Envelope {
  id: Int64 = 0;
  /**
   * When the message was created: the low 32 bits of the sender's clock in ms, as a signed integer.
   */
  createdAt = 0;
  /** The time to live in ms, counted from `createdAt`, or `VERB_TIMEOUT`. */
  expiresIn = 0;
  verbId = 0;
  flags = 0;
  /** The decoded optional parameters, such as headers, if the message has any. */
  extras: Extras | undefined = undefined;
  /**
   * The error from decoding the parameters, if that failed. The end of the message is still known,
   * so only this message fails and the connection stays open.
   */
  paramError: unknown = undefined;
  failureCode = NO_FAILURE;
  payloadSize = 0;
}

/** Computes the size of a message on the wire in bytes: its envelope and its payload. */
export function messageSize(
  message: OutgoingEnvelope,
  expiresIn: number,
  payloadSize: number,
): number {
  if (message.failureCode !== NO_FAILURE) payloadSize = vintSize(message.failureCode);
  return vintSize(message.id) + 4 + vintSize(expiresIn) + vintSize(message.verb.id) +
    vintSize(message.flags) + (message.params?.length ?? 1) + vintSize(payloadSize) + payloadSize;
}

/**
 * Writes a message's envelope. For a failure reply it also writes the payload, which is the failure
 * code. The caller must ensure that `out` has enough room, because this function does not grow it.
 */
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

/**
 * Reads a message's envelope into `envelope`, and leaves `input` at the start of the payload.
 * Throws if the envelope is so malformed that the end of the message cannot be found.
 */
export function readEnvelope(input: ByteReader, envelope: Envelope, rules: ParamRules): void {
  envelope.id = input.readInt64Vint();
  envelope.createdAt = input.readInt();
  // Cassandra writes a negative time to live in a reply whose request has already expired.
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

/**
 * Reads the failure code at the start of a failure reply's payload, without consuming it. Every
 * known code is a vint of one or two bytes, so a longer or missing code is read as 0 (`UNKNOWN`).
 */
function peekFailureCode({ bytes, position, remaining }: ByteReader, payloadSize: number): number {
  const room = Math.min(payloadSize, remaining);
  const first = room > 0 ? bytes[position] : 0;
  if (first < 0x80) return first;
  return first < 0xc0 && room > 1 ? (first & 0x3f) << 8 | bytes[position + 1] : 0;
}

/**
 * Decodes the parameters between `start` and the current position, which it leaves unchanged. A
 * decoding error is stored in `envelope.paramError` instead of being thrown.
 */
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
