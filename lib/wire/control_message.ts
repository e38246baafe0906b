// The control messages of a duplex connection: what two services of this library tell each other
// about the connection itself, as HTTP/2 does with PING, RST_STREAM and GOAWAY. On the wire, each
// is an ordinary envelope with a reserved verb id. Its payload is one byte for the kind, followed
// by unsigned variable-length integers (vints). Only this file knows the order of those integers.
//
// To add a control message, add a `ControlKind`, its fields in `ControlFields` and its entry in
// `LAYOUTS`, add a sample to tests/support/control_samples.ts, and describe it in docs/wire.md.

import { CONNECTION_TYPES, type ConnectionType } from "../base/connection_type.ts";
import { ProtocolError } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import type { DataInput } from "../codec/data_input.ts";
import type { ByteWriter } from "../codec/data_output.ts";
import { vintSize } from "../codec/vint.ts";
import type { VerbDefinition } from "../message/verb.ts";
import { NO_FAILURE, type OutgoingEnvelope, writeEnvelope } from "./envelope.ts";

/** The verb id of every control message. An application cannot define a verb with this id. */
export const CONTROL_VERB_ID = 16384;

/** The largest payload that a control message may have, in bytes. */
export const MAX_CONTROL_BYTES = 4096;

/**
 * The most request ids in one REPORT, which keeps it under `MAX_CONTROL_BYTES`. A REPORT with this
 * many is followed by another for the same link.
 */
export const IDS_PER_REPORT = 768;

/**
 * The kinds of control message. A receiver skips kinds that it does not know, so a new kind is safe
 * to send to an older release. The dialler is the end that opened the link, and sends requests on
 * it. The acceptor is the other end, and sends replies.
 */
export enum ControlKind {
  /** A heartbeat. The acceptor answers each heartbeat with one of its own. */
  BEAT = 1,
  /**
   * Aborts the listed requests, and asks for a CANCELLED. With an empty list it serves as a ping.
   */
  CANCEL = 2,
  /** Confirms that a CANCEL has been read, and therefore everything that was written before it. */
  CANCELLED = 3,
  /** The sender is shutting down. */
  GOODBYE = 4,
  /** The acceptor asks the dialler to open a connection, because a reply is waiting for it. */
  OPEN = 5,
  /** The sender will write nothing more on this link. */
  END = 6,
  /** The dialler cannot open a connection, so that connection's replies may use this link. */
  SHARE = 7,
  /** The dialler has lost another link, and asks for a REPORT about it. */
  LOST = 8,
  /** The acceptor says how far it read a lost link, and which requests it answered on that link. */
  REPORT = 9,
  /**
   * The sender reports that it is reading this link's messages long after they were written, so
   * that the writer can shed load, by dropping messages that would be read too late. A LAG without
   * a report says that the delay has ended.
   */
  LAG = 10,
  /**
   * The dialler has found another link broken, so the acceptor must write no more replies on it.
   */
  RETIRED = 11,
}

/** The position of a message in everything that was written on a link. */
export interface LinkPosition {
  /** The number of the message's frame. The first frame of a link is 1. */
  readonly frame: number;
  /** The index of the message within that frame. The first message is 0. */
  readonly index: number;
}

/** A request that its caller has aborted. */
export interface AbortedRequest {
  readonly id: number;
  /**
   * The time until the request's deadline. If the request has not arrived yet, the receiver
   * remembers the abort for this long.
   */
  readonly timeLeftMs: number;
}

/** The reader's account of a link's backlog, from which the writer estimates the link's rate. */
export interface LagReport {
  /** How many payload bytes have been read from the link in total. */
  readonly bytesRead: number;
  /** The reader's clock in milliseconds, modulo 2 ** 32. Only differences are meaningful. */
  readonly timestamp: number;
  /** The timeout of a message that has arrived too late since the last report, or 0 if none has. */
  readonly lateTimeoutMs: number;
  /**
   * The reader's estimate of the time from the last message's creation until it was read. The field
   * is optional on the wire.
   */
  readonly ageMs?: number;
}

/** The fields of each kind of control message. */
interface ControlFields {
  [ControlKind.BEAT]: {
    /** Whether the sender has paused reading from this link, to apply backpressure. */
    readonly readPaused: boolean;
    /**
     * A node that has paused reading may be waiting for a peer that has paused too, and so on. This
     * is the length of that chain, from the sender on. A depth that keeps growing reveals a
     * deadlock.
     */
    readonly waitDepth?: number;
  };
  [ControlKind.CANCEL]: {
    /** The number that the CANCELLED will repeat. */
    readonly serial: number;
    /** The requests to abort. The list is always empty in a CANCEL from an acceptor. */
    readonly requests: readonly AbortedRequest[];
  };
  [ControlKind.CANCELLED]: { readonly serial: number };
  [ControlKind.GOODBYE]: {
    /** The first message that will not run. Only an acceptor gives it. */
    readonly firstRefused?: LinkPosition;
  };
  [ControlKind.OPEN]: { readonly connection: ConnectionType };
  [ControlKind.END]: Record<never, never>;
  [ControlKind.SHARE]: { readonly connection: ConnectionType };
  [ControlKind.LOST]: { readonly linkNumber: number };
  [ControlKind.REPORT]: {
    readonly linkNumber: number;
    /** The first message that was never read. No message from there on has run. */
    readonly firstUnread: LinkPosition;
    /** The requests whose replies were written on the lost link. */
    readonly answeredIds: readonly number[];
  };
  [ControlKind.LAG]: {
    /** The report is absent when messages are no longer late. */
    readonly report?: LagReport;
  };
  [ControlKind.RETIRED]: { readonly linkNumber: number };
}

/**
 * A control message of the given kind, or by default of any kind. Test `kind` to narrow the type.
 */
export type ControlMessage<Kind extends ControlKind = ControlKind> = {
  [Each in Kind]: { readonly kind: Each } & ControlFields[Each];
}[Kind];

/** How the fields of one kind map to the integers on the wire. */
interface Layout<Fields> {
  encode(fields: Fields): readonly number[];
  /**
   * Returns `undefined` if the integers are invalid. Extra integers at the end are ignored, so that
   * a later release can add fields.
   */
  decode(values: readonly number[]): Fields | undefined;
}

const CONNECTION_LAYOUT: Layout<{ readonly connection: ConnectionType }> = {
  encode: ({ connection }) => [connection],
  decode: ([connection]) => CONNECTION_TYPES.includes(connection) ? { connection } : undefined,
};

const LINK_NUMBER_LAYOUT: Layout<{ readonly linkNumber: number }> = {
  encode: ({ linkNumber }) => [linkNumber],
  decode: ([linkNumber]) => linkNumber === undefined ? undefined : { linkNumber },
};

const LAYOUTS: { readonly [Kind in ControlKind]: Layout<ControlFields[Kind]> } = {
  [ControlKind.BEAT]: {
    encode({ readPaused, waitDepth }) {
      if (waitDepth !== undefined) return [Number(readPaused), waitDepth];
      return readPaused ? [1] : [];
    },
    decode: ([paused, waitDepth]) => ({ readPaused: paused === 1, waitDepth }),
  },
  [ControlKind.CANCEL]: {
    encode({ serial, requests }) {
      return [serial, ...requests.flatMap(({ id, timeLeftMs }) => [id, timeLeftMs])];
    },
    decode([serial, ...pairs]) {
      if (serial === undefined || pairs.length % 2 !== 0) return undefined;
      const requests: AbortedRequest[] = [];
      for (let i = 0; i < pairs.length; i += 2) {
        requests.push({ id: pairs[i], timeLeftMs: pairs[i + 1] });
      }
      return { serial, requests };
    },
  },
  [ControlKind.CANCELLED]: {
    encode: ({ serial }) => [serial],
    decode: ([serial]) => serial === undefined ? undefined : { serial },
  },
  [ControlKind.GOODBYE]: {
    encode: ({ firstRefused }) => firstRefused ? [firstRefused.frame, firstRefused.index] : [],
    decode: ([frame, index = 0]) => frame === undefined ? {} : { firstRefused: { frame, index } },
  },
  [ControlKind.OPEN]: CONNECTION_LAYOUT,
  [ControlKind.END]: { encode: () => [], decode: () => ({}) },
  [ControlKind.SHARE]: CONNECTION_LAYOUT,
  [ControlKind.LOST]: LINK_NUMBER_LAYOUT,
  [ControlKind.REPORT]: {
    encode({ linkNumber, firstUnread, answeredIds }) {
      return [linkNumber, firstUnread.frame, firstUnread.index, ...answeredIds];
    },
    decode([linkNumber, frame, index, ...answeredIds]) {
      if (index === undefined) return undefined;
      return { linkNumber, firstUnread: { frame, index }, answeredIds };
    },
  },
  [ControlKind.LAG]: {
    encode({ report }) {
      if (report === undefined) return [];
      const { bytesRead, timestamp, lateTimeoutMs, ageMs } = report;
      return [bytesRead, timestamp, lateTimeoutMs, ...(ageMs === undefined ? [] : [ageMs])];
    },
    decode([bytesRead, timestamp, lateTimeoutMs, ageMs]) {
      if (lateTimeoutMs === undefined) return {};
      return { report: { bytesRead, timestamp, lateTimeoutMs, ageMs } };
    },
  },
  [ControlKind.RETIRED]: LINK_NUMBER_LAYOUT,
};

const ENVELOPE: OutgoingEnvelope = {
  id: 0,
  verb: { id: CONTROL_VERB_ID } as VerbDefinition,
  flags: 0,
  params: undefined,
  failureCode: NO_FAILURE,
};

/**
 * Writes a control message, with its envelope. The caller makes sure that `out` has enough room.
 */
export function writeControlMessage<Kind extends ControlKind>(
  out: ByteWriter,
  message: ControlMessage<Kind>,
): void {
  const values = LAYOUTS[message.kind].encode(message);
  const payloadBytes = values.reduce((sum, value) => sum + vintSize(value), 1);
  writeEnvelope(out, ENVELOPE, 0, 0, payloadBytes);
  out.writeByte(message.kind);
  for (const value of values) out.writeInt64Vint(value);
}

/**
 * Reads a control message from the payload of its envelope. It returns `undefined` for an unknown
 * kind, and throws a `ProtocolError` if the payload is malformed.
 */
export function readControlMessage(input: DataInput): ControlMessage | undefined {
  try {
    if (input.remaining > MAX_CONTROL_BYTES) {
      throw new RangeError(
        `it takes ${input.remaining} bytes, and the limit is ${MAX_CONTROL_BYTES}`,
      );
    }
    const kind: ControlKind = input.readUnsignedByte();
    if (ControlKind[kind] === undefined) return undefined;
    const values: number[] = [];
    while (input.remaining > 0) values.push(input.readUnsignedVInt());
    const fields = LAYOUTS[kind].decode(values);
    if (fields === undefined) throw new RangeError(`its ${ControlKind[kind]} has the wrong values`);
    return { kind, ...fields } as ControlMessage;
  } catch (cause) {
    throw new ProtocolError(`a control message is malformed: ${messageOf(cause)}`, { cause });
  }
}
