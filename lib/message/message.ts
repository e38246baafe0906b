// The `message` folder defines what nodes send each other, independently of any connection. A verb
// (`verb.ts`) is a kind of message, much like a gRPC method, and a `Message` (this file) is one
// payload of a verb. Start with `verb.ts`, then read this file and `handler.ts`. `params.ts`,
// `failure.ts` and `via.ts` encode the metadata that travels with a payload.

import { isBytes } from "../base/bytes.ts";
import { checkDuration, checkInteger, checkKeys, invalid } from "../base/check.ts";
import type { ConnectionType } from "../base/connection_type.ts";
import { type Endpoint, toDialable } from "../base/endpoint.ts";
import type { RequestFailureOptions, RequestFailureReason } from "../base/errors.ts";
import { decodeUtf8 } from "../base/utf8.ts";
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

/**
 * A message's id, which is a signed 64-bit integer. It is a `number` unless it is too large to be
 * exact, in which case it is a `bigint`.
 */
export type MessageId = number | bigint;

/** The bits of a message's `flags`. */
export enum MessageFlag {
  /** The sender wants a failure reply if handling fails. Every request has this flag. */
  CALL_BACK_ON_FAILURE = 1,
  /** Asks Cassandra to track repaired data on this read. */
  TRACK_REPAIRED_DATA = 2,
  /** Asks Cassandra to report warnings on this read. */
  TRACK_WARNINGS = 4,
}

/**
 * An internal flag on a request that a handler made with the `parent` option. That handler holds
 * memory and a concurrency slot until the reply arrives, so delaying the request could cause a
 * deadlock. The receiver therefore favours such requests when it breaks a deadlock, and may exempt
 * them from a concurrency limit that it set by itself. The flag is sent only to peers that support
 * it, and is hidden from the application.
 */
export const NESTED_FLAG = 1 << 6;

/**
 * An internal flag on a message of an ordered verb, which says that the message's id gives its
 * position in the order. The receiver drops the message if a later one has already started. The
 * flag is sent only to peers that support it, and is hidden from the application.
 */
export const ORDERED_FLAG = 1 << 5;

/**
 * Headers in the forms that the library accepts: an object or a `Map`. Names are case-sensitive,
 * and string values are sent as UTF-8.
 */
export type HeadersLike =
  | Readonly<Record<string, string | Uint8Array>>
  | ReadonlyMap<string, string | Uint8Array>;

/** The options of {@link Message.out}. */
export interface MessageOptions {
  /** The message's id. Default: the service picks a new id each time the message is sent. */
  id?: MessageId;
  /** The milliseconds from sending the message until it expires. Default: the verb's timeout. */
  timeoutMs?: number;
  /** A bitwise OR of {@link MessageFlag} values. Default: 0. */
  flags?: number;
  /** The parameters that Cassandra's protocol defines, such as `forwardTo` and `respondTo`. */
  params?: MessageParams;
  /** The application's own metadata, which the handler reads with `header(name)`. */
  headers?: HeadersLike;
}

/** What a reply must remember about the message that it answers, in order to be routed. */
export interface RequestOrigin extends Via {
  /** Set if the message arrived on a duplex connection, which is one that also carries replies. */
  readonly returnAddress: ReturnAddress | undefined;
}

/**
 * Identifies the caller that a reply must reach, independently of any socket. The reply can
 * therefore take a new socket if the request's socket has been lost.
 */
export interface ReturnAddress {
  readonly peer: Endpoint;
  /** The random id of the caller's service, which changes when the caller restarts. */
  readonly incarnation: string;
  /**
   * Combines the caller's `incarnation` with the address that it dialled. Any connection with the
   * same key may carry the reply.
   */
  readonly key: string;
  /** The type of the connection on which the request arrived. */
  readonly type: ConnectionType;
}

type Fields = Partial<Message> & Pick<Message, "verb" | "payload"> & {
  requestOrigin?: RequestOrigin;
};

const NO_PARAMS: MessageParams = Object.freeze({});
const encoder = new TextEncoder();

// `Message` sets these in its static block, to give this module access to its private members.
let construct: (fields: Fields) => Message;
let readRequestOrigin: (message: Message) => RequestOrigin | undefined;

/**
 * A payload together with its verb and its envelope (id, flags, timeout, parameters and headers). A
 * message is immutable, and can be sent any number of times. Create one with {@link Message.out}.
 */
export class Message<Payload = unknown, Response = unknown> {
  /** The verb, which says what kind of message this is. */
  readonly verb: VerbDefinition<Payload, Response>;
  /** The payload as a value, not in encoded form. */
  readonly payload: Payload;
  /**
   * The message's id. On a message from `Message.out`, 0 means that the service picks an id when it
   * sends the message.
   */
  readonly id: MessageId;
  /** A bitwise OR of {@link MessageFlag} values. */
  readonly flags: number;
  /** The parameters that Cassandra's protocol defines. */
  readonly params: MessageParams;
  /** The application's metadata, as bytes. Use `header(name)` to read a value as text. */
  readonly headers: ReadonlyMap<string, Uint8Array>;
  /**
   * The milliseconds from sending the message until it expires. `expiresAt` takes precedence if it
   * is set.
   */
  readonly timeoutMs: number;
  /**
   * The deadline, in milliseconds on the service's clock. It is set only on received messages and
   * on the replies that are made from them.
   */
  readonly expiresAt: number | undefined;
  /** The sender. It is set only on received messages. */
  readonly from: Endpoint | undefined;
  /**
   * The address of this node at which the message was received. A reply has the value of its
   * request.
   */
  readonly localAddress: Endpoint | undefined;
  readonly #requestOrigin: RequestOrigin | undefined;

  static {
    construct = (fields: Fields): Message => new Message(fields);
    readRequestOrigin = (message: Message): RequestOrigin | undefined =>
      #requestOrigin in message ? message.#requestOrigin : undefined;
  }

  private constructor(fields: Fields) {
    this.#requestOrigin = fields.requestOrigin;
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

  /** Creates a message to pass to `send` or `sendWithCallback`. Throws if an option is invalid. */
  static out<V extends VerbLike>(
    verb: V,
    payload: RequestOf<V> | Unpooled<RequestOf<V>>,
    options?: MessageOptions,
  ): Message<RequestOf<V>, ResponseOf<V>> {
    const fields = { verb: definitionOf(verb), payload, ...options && checkOptions(options) };
    return new Message(fields);
  }

  /**
   * Where to send the reply to a received message: its `respondTo` parameter if it has one, and
   * otherwise its sender.
   */
  get respondTo(): Endpoint | undefined {
    return this.params.respondTo ?? this.from;
  }

  /** Whether `flag` is set in `flags`. */
  hasFlag(flag: MessageFlag): boolean {
    return (this.flags & flag) !== 0;
  }

  /**
   * Returns a header's value decoded as UTF-8, or `undefined` if the message has no such header.
   */
  header(name: string): string | undefined {
    return headerText(this.headers, name);
  }

  /**
   * Creates the reply to this message, with the same id and deadline. Pass the result to `send`,
   * addressed to `respondTo`. Throws if the verb is one-way.
   */
  responseWith(
    payload: Response | Unpooled<Response>,
    headers?: HeadersLike,
  ): Message<Response, never> {
    const verb = this.verb.reply;
    if (verb === undefined) throw new TypeError(`${this.verb.name} is one-way, so it has no reply`);
    return this.#answer(verb, payload as Response, headers && toHeaders(headers));
  }

  /**
   * Creates a reply that fails this request. `reason`, `description`, `code` and `details` all
   * appear in the caller's `RequestFailure`. Throws if `code` or `details` cannot be sent.
   */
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
    const requestOrigin = this.#requestOrigin;
    return new Message({
      verb,
      payload,
      headers,
      id,
      expiresAt,
      localAddress,
      timeoutMs,
      requestOrigin,
    });
  }
}

/** Creates a message without checking its fields, which must already be valid. */
export function createMessage(fields: Fields): Message {
  return construct(fields);
}

/** For a received message, returns who sent it. For a reply, returns who sent the request. */
export function requestOriginOf(message: Message): RequestOrigin | undefined {
  return readRequestOrigin(message);
}

/** Returns a header's value decoded as UTF-8, or `undefined` if there is no such header. */
export function headerText(
  headers: ReadonlyMap<string, Uint8Array> | undefined,
  name: string,
): string | undefined {
  const value = headers?.get(name);
  return value && decodeUtf8(value, 0, value.length);
}

/** Returns `value` if it is a string or a `Uint8Array`, and throws otherwise. */
export function checkHeader(name: string, value: unknown): string | Uint8Array {
  if (typeof value === "string" || isBytes(value)) return value;
  return invalid(`The header ${name}`, "a string or a Uint8Array", value);
}

function copyHeader(name: string, value: unknown): string | Uint8Array {
  const checked = checkHeader(name, value);
  return typeof checked === "string" ? checked : new Uint8Array(checked);
}

/**
 * Checks the application's headers and copies them deeply, so that later changes have no effect.
 */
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

/** Like {@link copyHeaders}, but also encodes string values as UTF-8. */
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
