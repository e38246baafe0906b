// The messages between the main thread and a worker. They travel on a private channel, so the
// application's module cannot interfere by posting messages of its own. Commands and reports are
// tuples, not objects, so that a batch of them can be flattened into one array (see `PortBatch`).

import type { Endpoint } from "../base/endpoint.ts";
import type { RequestFailureReason } from "../base/errors.ts";
import type { PayloadFormat } from "../codec/codecs.ts";
import type { VersionRange } from "../codec/versions.ts";
import type { VerbDefinition } from "../message/verb.ts";
import type { Variant } from "../outbound/payload.ts";
import type { PeerCertificate } from "../transport/transport.ts";
import type { Thrown } from "./thrown.ts";

/** The settings that a worker is started with. */
export interface Setup {
  readonly versions: VersionRange;
  readonly maxMessageBytes: number;
  readonly stuckMs: number;
}

/**
 * Describes a request or a reply without its codec, because functions cannot be sent between
 * threads.
 */
export interface MessageOutline extends Pick<VerbDefinition, "id" | "name"> {
  readonly format: PayloadFormat | undefined;
}

/** The description of a verb that a worker sends to the main thread. */
export interface VerbOutline
  extends MessageOutline, Pick<VerbDefinition, "timeoutMs" | "priority"> {
  readonly reply: MessageOutline | undefined;
}

/**
 * Tells a worker to handle a message. `ageMs` is how much of the message's timeout had been used,
 * and `timeLeftMs` how much was left, at the wall-clock time `date`. The worker needs that date to
 * allow for the delay, since the threads share no monotonic clock. `forwards` says whether the
 * message must also be passed on to other nodes, its forwarding targets.
 */
export type RunCommand = readonly [
  kind: "run",
  id: number,
  verbId: number,
  bytes: Uint8Array,
  version: number,
  from: Endpoint,
  timeLeftMs: number,
  date: number,
  headers: ReadonlyMap<string, Uint8Array> | undefined,
  forwards: boolean,
  ageMs: number,
  /**
   * The index of the sender's certificate in the worker's cache, or -1 if there is no certificate.
   */
  certificateSlot: number,
  /** The certificate to store at that index. It is sent only if the worker does not have it yet. */
  certificate: PeerCertificate | undefined,
];

/** What the main thread sends to a worker: run a job, or abort the signal of a running job. */
export type WorkerCommand =
  | RunCommand
  | readonly [kind: "abort", id: number, reason: RequestFailureReason, message: string];

/**
 * What a worker sends to the main thread about the job `id`. `busyMs` is how long the job kept the
 * thread busy up to the return of its handler. Only the report that follows that return has it.
 *
 * These kinds end the job:
 *
 * - `reply`: the encoded reply. `variants` is set if the encoding differs between messaging
 *   versions.
 * - `silent`: the handler has ended, and no reply is to be sent.
 * - `threw`, `gaveUp`: the handler has thrown. `gaveUp` means that its aborted signal was the
 *   cause.
 * - `unencodable`: the codec threw on the handler's result.
 * - `expired`, `undecodable`: the handler never ran.
 *
 * These kinds do not:
 *
 * - `awaiting`: the handler has returned a promise.
 * - `room`: the worker accepts jobs again, after an `awaiting` report with `full` set.
 * - `forward`, `unforwardable`: the payload, encoded for the forwarding targets, or the codec's
 *   error.
 */
export type WorkerReport =
  | readonly [kind: "silent" | "expired" | "room", id: number, busyMs: number | undefined]
  | readonly [
    kind: "awaiting",
    id: number,
    busyMs: number | undefined,
    /** How long the handler is expected to keep the thread busy after its `await`. */
    deferredMs: number,
    /**
     * Whether the worker wants no more jobs until it sends a `room` report, because its handlers
     * still have too much to compute after their `await`s.
     */
    full: boolean,
  ]
  | readonly [
    kind: "reply" | "forward",
    id: number,
    busyMs: number | undefined,
    bytes: Uint8Array,
    variants: readonly Variant[] | undefined,
  ]
  | readonly [
    kind: "threw" | "gaveUp" | "undecodable" | "unencodable" | "unforwardable",
    id: number,
    busyMs: number | undefined,
    error: Thrown,
  ];

/**
 * The items of one `postMessage` call. The layout is flat, because Deno takes microseconds to post
 * each object. Bytes are sent as `ArrayBuffer`s, because Deno visits every element of a typed array
 * that it receives.
 */
export interface PortBatch {
  /** For each item in turn, its number of fields and then the fields. */
  readonly fields: unknown[];
  /**
   * Four numbers for each byte array: its index in `fields`, the index of its buffer in `chunks`,
   * its offset and its length. The second is -1 if the entry in `fields` is the array's own buffer.
   */
  readonly views: number[];
  /** The buffers into which small byte arrays are packed, several to a buffer. */
  readonly chunks: ArrayBuffer[];
}

/** A worker's first message, which says that it has registered its verbs and can take jobs. */
export interface Ready {
  readonly verbs: readonly VerbOutline[];
}
