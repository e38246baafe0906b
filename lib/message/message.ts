import { isBytes } from "../base/bytes.ts";
import { checkDuration, checkInteger, checkKeys, invalid } from "../base/check.ts";
import type { ConnectionType } from "../base/connection_type.ts";
import { type Endpoint, toDialable } from "../base/endpoint.ts";
import type { RequestFailureOptions, RequestFailureReason } from "../base/errors.ts";
import type { Unpooled } from "../codec/codecs.ts";
import { failureHeaders } from "./failure.ts";
import { type MessageParams, PARAM_NAMES } from "./params.ts";
import {
  builtInVerb,
  definitionOf,
  type RequestOf,
  type ResponseOf,
  type VerbDefinition,
  type VerbLike,
} from "./verb.ts";
import { Verb } from "./verb_ids.ts";
import type { Via } from "./via.ts";

/** A message's id: 64 bits, read as signed. A `bigint` only where a number would be inexact. */
export type MessageId = number | bigint;

/** The bits of a message's `flags`. */
export enum MessageFlag {
  /** The sender wants to hear of a failure. Every request has it. */
  CALL_BACK_ON_FAILURE = 1,
  /** Cassandra: track repaired data on this read. */
  TRACK_REPAIRED_DATA = 2,
  /** Cassandra: report warnings on this read. */
  TRACK_WARNINGS = 4,
}

/** Marks a request that a handler has made, for a peer that takes refusals. Applications do not see it. */
export const NESTED_FLAG = 1 << 6;

/** Marks a message of an ordered verb whose id gives its order, for a peer that keeps that order. */
export const ORDERED_FLAG = 1 << 5;

/** Headers as a caller gives them. Strings are sent as UTF-8. */
export type HeadersLike =
  | Readonly<Record<string, string | Uint8Array>>
  | ReadonlyMap<string, string | Uint8Array>;

/** What {@link Message.out} takes. */
export interface MessageOptions {
  /** Default: a new id each time that the message is sent. */
  id?: MessageId;
  /** How long the message lives, from when it is sent. Default: the verb's timeout. */
  timeoutMs?: number;
  /** Bits of {@link MessageFlag}. */
  flags?: number;
  /** Cassandra's own parameters. */
  params?: MessageParams;
  /** The application's parameters. */
  headers?: HeadersLike;
}

/** What a reply needs to know of the message that it answers. */
export interface Asker extends Via {
  /** Set if the message came on a duplex connection. */
  readonly returnAddress: ReturnAddress | undefined;
}

/** The service that a reply belongs to, whichever socket takes it there. */
export interface ReturnAddress {
  readonly peer: Endpoint;
  readonly incarnation: string;
  /** The same for all connections that can take the reply. */
  readonly key: string;
  /** The connection that the request came on. */
  readonly type: ConnectionType;
}

type Fields = Partial<Message> & Pick<Message, "verb" | "payload"> & { asker?: Asker };

const NO_PARAMS: MessageParams = Object.freeze({});
const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { ignoreBOM: true });

let construct: (fields: Fields) => Message;
let readAsker: (message: Message) => Asker | undefined;

/** A payload with its verb and envelope. It is immutable, and can be sent any number of times. */
export class Message<Payload = unknown, Response = unknown> {
  /** The kind of message. */
  readonly verb: VerbDefinition<Payload, Response>;
  /** The payload. */
  readonly payload: Payload;
  /** The id. On a message made by `Message.out`, 0 stands for one that the service picks. */
  readonly id: MessageId;
  /** Bits of {@link MessageFlag}. */
  readonly flags: number;
  /** Cassandra's own parameters. */
  readonly params: MessageParams;
  /** The application's parameters. */
  readonly headers: ReadonlyMap<string, Uint8Array>;
  /** How long the message lives, from when it is sent, unless it has `expiresAt`. */
  readonly timeoutMs: number;
  /** The deadline, on the service's clock, of a received message and of replies to it. */
  readonly expiresAt: number | undefined;
  /** The sender of a received message. */
  readonly from: Endpoint | undefined;
  /** Which of this node's addresses a received message, or the request behind a reply, came to. */
  readonly localAddress: Endpoint | undefined;
  readonly #asker: Asker | undefined;

  static {
    construct = (fields: Fields): Message => new Message(fields);
    readAsker = (message: Message): Asker | undefined =>
      #asker in message ? message.#asker : undefined;
  }

  private constructor(fields: Fields) {
    this.#asker = fields.asker;
    this.verb = fields.verb as VerbDefinition<Payload, Response>;
    this.payload = fields.payload as Payload;
    this.id = fields.id ?? 0;
    this.flags = fields.flags ?? 0;
    this.params = fields.params ?? NO_PARAMS;
    this.headers = fields.headers ?? new Map();
    this.timeoutMs = fields.timeoutMs ?? fields.verb.timeoutMs;
    this.expiresAt = fields.expiresAt;
    this.from = fields.from;
    this.localAddress = fields.localAddress;
  }

  /** Makes a message to send. */
  static out<V extends VerbLike>(
    verb: V,
    payload: RequestOf<V> | Unpooled<RequestOf<V>>,
    options?: MessageOptions,
  ): Message<RequestOf<V>, ResponseOf<V>> {
    const fields = { verb: definitionOf(verb), payload, ...options && checkOptions(options) };
    return new Message(fields);
  }

  /** Where the reply to a received message goes: its `respondTo` parameter, or else its sender. */
  get respondTo(): Endpoint | undefined {
    return this.params.respondTo ?? this.from;
  }

  /** Whether the message has a flag. */
  hasFlag(flag: MessageFlag): boolean {
    return (this.flags & flag) !== 0;
  }

  /** A header's value as text. */
  header(name: string): string | undefined {
    return headerText(this.headers, name);
  }

  /** Makes the reply to this message, with the same id and deadline. */
  responseWith(
    payload: Response | Unpooled<Response>,
    headers?: HeadersLike,
  ): Message<Response, never> {
    const verb = this.verb.reply;
    if (verb === undefined) throw new TypeError(`${this.verb.name} is one-way, so it has no reply`);
    return this.#answer(verb, payload as Response, headers && toHeaders(headers));
  }

  /** Makes the reply that fails this request. The rest goes into the caller's error. */
  failureResponse(
    reason: RequestFailureReason,
    description?: string,
    options?: Pick<RequestFailureOptions, "code" | "details">,
  ): Message<RequestFailureReason, never> {
    return this.#answer(
      builtInVerb(Verb.FAILURE_RSP)!,
      reason,
      failureHeaders(
        { reason, description, code: options?.code, details: options?.details },
        (error) => {
          throw error;
        },
      ),
    );
  }

  #answer<T>(verb: VerbDefinition, payload: T, headers?: Message["headers"]): Message<T, never> {
    const { id, expiresAt, localAddress, timeoutMs } = this;
    const asker = this.#asker;
    return new Message({ verb, payload, headers, id, expiresAt, localAddress, timeoutMs, asker });
  }
}

/** Makes a message from fields that are known to be valid. */
export function createMessage(fields: Fields): Message {
  return construct(fields);
}

/** Who sent a received message, or the message that a reply was made from. */
export function askerOf(message: Message): Asker | undefined {
  return readAsker(message);
}

/** A header's value as text. */
export function headerText(
  headers: ReadonlyMap<string, Uint8Array> | undefined,
  name: string,
): string | undefined {
  const value = headers?.get(name);
  return value && decoder.decode(value);
}

/** Returns `value` if a header may have it. */
export function checkHeader(name: string, value: unknown): string | Uint8Array {
  if (typeof value === "string" || isBytes(value)) return value;
  return invalid(`The header ${name}`, "a string or a Uint8Array", value);
}

function copyHeader(name: string, value: unknown): string | Uint8Array {
  const checked = checkHeader(name, value);
  return typeof checked === "string" ? checked : new Uint8Array(checked);
}

/** A copy of a caller's headers, checked. */
export function copyHeaders(headers: HeadersLike): Map<string, string | Uint8Array> {
  if (typeof headers !== "object" || headers === null) {
    invalid("headers", "an object or a Map", headers);
  }
  const copy = new Map<string, string | Uint8Array>();
  if (Symbol.iterator in headers) {
    for (const [name, value] of headers) copy.set(name, copyHeader(name, value));
  } else for (const name of Object.keys(headers)) copy.set(name, copyHeader(name, headers[name]));
  return copy;
}

/** A copy of a caller's headers, as bytes. */
export function toHeaders(headers: HeadersLike): Map<string, Uint8Array> {
  const copy = copyHeaders(headers);
  for (const [name, value] of copy) {
    if (typeof value === "string") copy.set(name, encoder.encode(value));
  }
  return copy as Map<string, Uint8Array>;
}

function checkOptions(options: MessageOptions): Partial<Message> {
  checkKeys("A message's options", options, ["id", "timeoutMs", "flags", "params", "headers"]);
  const { id = 0, timeoutMs, flags = 0, params, headers } = options;
  return {
    id: checkId(id),
    timeoutMs: timeoutMs === undefined ? undefined : checkDuration("timeoutMs", timeoutMs),
    flags: checkInteger("flags", flags, 0, 2 ** 31 - 1),
    params: params && checkParams(params),
    headers: headers && toHeaders(headers),
  };
}

function checkId(id: MessageId): MessageId {
  if (typeof id !== "bigint") {
    return Number.isSafeInteger(id) ? id : invalid("id", "an integer", id);
  }
  if (id < -(2n ** 63n) || id >= 2n ** 64n) invalid("id", "within 64 bits", id);
  const signed = BigInt.asIntN(64, id);
  return Number.isSafeInteger(Number(signed)) ? Number(signed) : signed;
}

function checkParams(params: MessageParams): MessageParams {
  checkKeys("params", params, PARAM_NAMES);
  const { respondTo, forwardTo } = params;
  return {
    ...params,
    ...respondTo !== undefined && { respondTo: toDialable(respondTo) },
    ...forwardTo !== undefined && {
      forwardTo: forwardTo.map(({ address, id }) => ({ address: toDialable(address), id })),
    },
  };
}
