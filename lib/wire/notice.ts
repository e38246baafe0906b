// The control messages of a duplex connection. Each is an ordinary envelope with a verb of its
// own, and its payload is a kind and a list of vints.

import { CONNECTION_TYPES } from "../base/connection_type.ts";
import { ProtocolError } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import type { DataInput } from "../codec/data_input.ts";
import type { ByteWriter } from "../codec/data_output.ts";
import { vintSize } from "../codec/vint.ts";
import type { VerbDefinition } from "../message/verb.ts";
import { NO_FAILURE, type OutgoingEnvelope, writeEnvelope } from "./envelope.ts";

/** The verb id of a control message. No verb can be defined with it. */
export const NOTICE_VERB_ID = 16384;

/** The most bytes that its payload may take. */
export const MAX_NOTICE_BYTES = 4096;

/** How many ids fill a REPORT. A full one is followed by another about the same link. */
export const IDS_PER_REPORT = 768;

/** The kinds of control message. A receiver passes over those that it does not know. */
export enum NoticeKind {
  /** A sign of life. The acceptor answers it with one of its own. */
  BEAT = 1,
  /** A serial number; then, from the dialler, the id and the time left of each request to abort. */
  CANCEL = 2,
  /** The serial number of a CANCEL that has been read, with all that came before it. */
  CANCELLED = 3,
  /** The sender is shutting down. An acceptor adds the frame and the index of the first message that it will not run. */
  GOODBYE = 4,
  /** From the acceptor: the type of a connection that it needs for a reply. */
  OPEN = 5,
  /** The sender writes nothing more on this connection. */
  END = 6,
  /** From the dialler: the type of a connection that it cannot open, whose replies may take this link. */
  SHARE = 7,
  /** From the dialler: the number of a link that it has lost. */
  LOST = 8,
  /** From the acceptor: that number, the frame and the index of the first message that it never read, and ids that it answered there. */
  REPORT = 9,
  /** While messages lag: the bytes read, a timestamp, the life of one that was late, and the last one's age. Then nothing. */
  LAG = 10,
  /** From the dialler: the number of a link that has been cut, and that must be given no more replies. */
  RETIRED = 11,
}

/** A control message. */
export interface Notice {
  readonly kind: NoticeKind;
  readonly values: readonly number[];
}

const ENVELOPE: OutgoingEnvelope = {
  id: 0,
  verb: { id: NOTICE_VERB_ID } as VerbDefinition,
  flags: 0,
  params: undefined,
  failureCode: NO_FAILURE,
};

/** Writes a whole control message. `out` must have the room. */
export function writeNotice(out: ByteWriter, { kind, values }: Notice): void {
  writeEnvelope(out, ENVELOPE, 0, 0, values.reduce((sum, value) => sum + vintSize(value), 1));
  out.writeByte(kind);
  for (const value of values) out.writeInt64Vint(value);
}

/** Reads the payload of a control message; `undefined` if its kind is unknown. */
export function readNotice(input: DataInput): Notice | undefined {
  try {
    if (input.remaining > MAX_NOTICE_BYTES) {
      throw new RangeError(
        `it takes ${input.remaining} bytes, and the limit is ${MAX_NOTICE_BYTES}`,
      );
    }
    const kind = input.readUnsignedByte();
    if (NoticeKind[kind] === undefined) return undefined;
    const values: number[] = [];
    while (input.remaining > 0) values.push(input.readUnsignedVInt());
    if (!fits(kind, values)) throw new RangeError(`its ${NoticeKind[kind]} has the wrong values`);
    return { kind, values };
  } catch (cause) {
    throw new ProtocolError(`a control message is malformed: ${messageOf(cause)}`, { cause });
  }
}

function fits(kind: NoticeKind, values: readonly number[]): boolean {
  if (kind === NoticeKind.CANCEL) return values.length % 2 === 1;
  if (kind === NoticeKind.OPEN || kind === NoticeKind.SHARE) {
    return CONNECTION_TYPES.includes(values[0]);
  }
  if (kind === NoticeKind.REPORT) return values.length >= 3;
  const { CANCELLED, LOST, RETIRED } = NoticeKind;
  return kind !== CANCELLED && kind !== LOST && kind !== RETIRED || values.length > 0;
}
