// What a node and its worker say to each other, on a channel that the module cannot post to.

import type { Endpoint } from "../base/endpoint.ts";
import type { RequestFailureReason } from "../base/errors.ts";
import type { PayloadFormat } from "../codec/codecs.ts";
import type { VersionRange } from "../codec/versions.ts";
import type { VerbDefinition } from "../message/verb.ts";
import type { Variant } from "../outbound/payload.ts";
import type { PeerCertificate } from "../transport/transport.ts";
import type { Thrown } from "./thrown.ts";

/** What a worker is started with. */
export interface Setup {
  readonly versions: VersionRange;
  readonly maxMessageBytes: number;
  readonly stuckMs: number;
}

/** A request or a reply without its codec, which cannot leave its thread. */
export interface MessageOutline extends Pick<VerbDefinition, "id" | "name"> {
  readonly format: PayloadFormat | undefined;
}

/** What the node knows of a worker's verb. */
export interface VerbOutline
  extends MessageOutline, Pick<VerbDefinition, "timeoutMs" | "priority"> {
  readonly reply: MessageOutline | undefined;
}

/** A message to handle. It had `timeLeftMs` and `ageMs` at `date`: the threads share no monotonic clock. */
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
  /** The slot of the sender's certificate, or -1. The certificate comes along only to fill its slot. */
  certificateSlot: number,
  certificate: PeerCertificate | undefined,
];

/** From the node. */
export type Command =
  | RunCommand
  | readonly [kind: "abort", id: number, reason: RequestFailureReason, message: string];

/** From the worker. `busyMs` is how long the job kept the thread, in the first report after that. */
export type WorkerReport =
  | readonly [kind: "silent" | "expired" | "room", id: number, busyMs: number | undefined]
  | readonly [
    kind: "awaiting",
    id: number,
    busyMs: number | undefined,
    /** How long it will probably keep the thread later, and whether the thread is full until its "room". */
    deferredMs: number,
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
 * All that crosses in one hop. It is flat, since Deno takes microseconds to post each object. Bytes
 * cross as buffers, since it visits each element of a typed array that it receives.
 */
export interface PortBatch {
  /** Each item's length, and then its fields. */
  readonly fields: unknown[];
  /** For each field of bytes: its index, its shared buffer's (-1 if the field is its buffer), its offset and length. */
  readonly views: number[];
  readonly shared: ArrayBuffer[];
}

/** A worker's first message. */
export interface Ready {
  readonly verbs: readonly VerbOutline[];
}
