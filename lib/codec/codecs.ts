import { brand, isPromise, sharedSymbol } from "../base/brand.ts";
import { type Bytes, free } from "../base/bytes.ts";
import { checkMethods, invalid } from "../base/check.ts";
import type { DataInput } from "./data_input.ts";
import type { DataOutput } from "./data_output.ts";

/**
 * Turns a payload into bytes and back. Both methods are synchronous. If either throws, or `decode`
 * leaves bytes unread, that message alone fails.
 *
 * ```ts
 * import type { Codec } from "@internode/messaging";
 *
 * const vote: Codec<{ term: number; granted: boolean }> = {
 *   encode({ term, granted }, out) {
 *     out.writeUnsignedVInt(term);
 *     out.writeBoolean(granted);
 *   },
 *   decode: (input) => ({ term: input.readUnsignedVInt(), granted: input.readBoolean() }),
 * };
 * ```
 */
export interface Codec<T> {
  /** Writes `value`. */
  encode(value: T, out: DataOutput): void;
  /** Reads one value from an input that holds exactly one payload. */
  decode(input: DataInput): T;
  /** What it writes, so that the command line can write and read the same. */
  readonly payloadFormat?: PayloadFormat;
}

/** The kinds of payload that the command line knows. */
export type PayloadFormat = "json" | "cbor" | "text" | "bytes" | "none";

/** What a Standard Schema's `validate` returns. */
export interface StandardSchemaResult<T> {
  /** The valid value. */
  readonly value?: T;
  /** What is wrong, if anything. */
  readonly issues?: ReadonlyArray<{
    readonly message: string;
    readonly path?: ReadonlyArray<PropertyKey | { readonly key: PropertyKey }>;
  }>;
}

/** The part of the Standard Schema interface that {@link json} uses. Zod and Valibot have it. */
export interface StandardSchema<T> {
  /** The schema's standard properties. */
  readonly "~standard": {
    readonly validate: (
      value: unknown,
    ) => StandardSchemaResult<T> | Promise<StandardSchemaResult<T>>;
  };
}

/** A schema refused a payload. The message names the fields, and is meant for the sender. */
export class SchemaError extends TypeError {
  static {
    brand(this, "SchemaError");
  }
}

const POOLED = sharedSymbol("pooled codec");
const COPYING = sharedSymbol("copying codec");
type Marked = Codec<unknown> & Record<symbol, unknown>;

/** The mark points to its codec, so one that is derived from it and decodes otherwise has none. */
function marked<T>(mark: symbol, codec: Codec<T>): Codec<T> {
  return Object.defineProperty(codec, mark, { value: codec });
}

/** Bytes as they are. */
export const bytes: Codec<Bytes> = {
  payloadFormat: "bytes",
  encode: (value: Uint8Array, out: DataOutput): void => out.writeBytes(value),
  decode: (input: DataInput): Bytes => input.readBytes(),
};

/** Received bytes that can be released. After that they are empty, and releasing again does nothing. */
export type PooledBytes = Bytes & Disposable;

/** What can be sent in place of a `T`: any `Uint8Array` for {@link PooledBytes}, and otherwise nothing. */
export type Unpooled<T> = T extends PooledBytes ? Uint8Array : never;

/**
 * Like {@link bytes}, but a large payload arrives in a buffer from a pool, which is much faster. A
 * request's is released when its handler has ended, so copy what you keep. Release a reply's with
 * `using`.
 */
export const pooledBytes: Codec<PooledBytes> = marked<PooledBytes>(POOLED, {
  payloadFormat: "bytes",
  encode: bytes.encode,
  decode(input: DataInput): PooledBytes {
    const value = input.readBytes();
    // Releasing detaches the whole buffer, so it may hold nothing else.
    return disposable(value.length === value.buffer.byteLength ? value : value.slice(), free);
  },
});

/** Makes bytes disposable. They stay a plain `Uint8Array`, so their slices are plain too. */
export function disposable(value: Bytes, release: (value: Bytes) => void): PooledBytes {
  return Object.defineProperty(value, Symbol.dispose, {
    value: () => release(value),
  }) as PooledBytes;
}

/** Marks one of the library's own codecs as keeping nothing of its input, which can be used again. */
export function copying<T>(codec: Codec<T>): Codec<T> {
  return marked(COPYING, codec);
}

/** Whether a codec is {@link pooledBytes}, of any copy of the package. */
export function isPooled(codec: Codec<unknown> | undefined): boolean {
  return codec !== undefined && (codec as Marked)[POOLED] === codec;
}

/** Whether a large payload of this codec may arrive in a buffer from a pool. */
export function takesPooled(codec: Codec<unknown>): boolean {
  return isPooled(codec) || (codec as Marked)[COPYING] === codec;
}

/** A string, as UTF-8. */
export const text: Codec<string> = copying({
  payloadFormat: "text",
  encode: (value: string, out: DataOutput): void => out.writeText(value),
  decode: (input: DataInput): string => input.readText(),
});

/** No payload. */
export const none: Codec<void> = { payloadFormat: "none", encode(): void {}, decode(): void {} };

/**
 * JSON, as UTF-8; `undefined` is an empty payload. Without a schema, `T` is taken on trust. With
 * one, each payload is validated as it is received.
 */
export function json<T>(schema?: StandardSchema<T>): Codec<T> {
  checkSchema(schema);
  return copying({
    payloadFormat: "json",
    encode(value: T, out: DataOutput): void {
      if (value === undefined) return;
      out.writeText(JSON.stringify(value) ?? invalid("The payload", "a JSON value", value));
    },
    decode(input: DataInput): T {
      const value: unknown = input.remaining === 0 ? undefined : JSON.parse(input.readText());
      return validate(schema, value);
    },
  });
}

/** Throws unless `schema` is left out or is a Standard Schema. */
export function checkSchema(schema: StandardSchema<unknown> | undefined): void {
  if (schema === undefined) return;
  checkMethods('schema["~standard"]', schema?.["~standard"], ["validate"]);
}

/** What `schema` makes of `value`. Without a schema, it is taken on trust. */
export function validate<T>(schema: StandardSchema<T> | undefined, value: unknown): T {
  if (schema === undefined) return value as T;
  const result = schema["~standard"].validate(value);
  if (isPromise(result)) {
    result.catch(() => {});
    throw new TypeError("The schema is asynchronous, and a codec must be synchronous");
  }
  if (result.issues === undefined) return result.value as T;
  const issues = result.issues.slice(0, 3).map(({ message, path = [] }) => {
    const keys = path.map((step) => String(typeof step === "object" ? step.key : step));
    return keys.length === 0 ? message : `${keys.join(".")}: ${message}`;
  });
  throw new SchemaError(`The payload does not match its schema: ${issues.join("; ")}`);
}

/** Decodes all that is left of `input`. */
export function decodeWhole<T>(codec: Codec<T>, input: DataInput): T {
  const value = codec.decode(input);
  // A payload may be a promise, and its message may be dropped before anyone has awaited it.
  if (isPromise(value)) value.catch(() => {});
  if (input.remaining > 0) throw new RangeError(`The codec left ${input.remaining} bytes unread`);
  return value;
}
