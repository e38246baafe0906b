// The `codec/` folder serializes payloads. Each verb (a message type, like a gRPC method) has a
// `Codec`, which writes a value to a `DataOutput` and reads it back from a `DataInput`. Start with
// this file, which defines `Codec` and the built-in codecs for bytes, text and JSON. Then read
// `data_output.ts` and `data_input.ts`. The CBOR codec is in `cbor/`, and `cassandra.ts` has
// the codecs of Cassandra's own messages.

import { brand, isPromise, sharedSymbol } from "../base/brand.ts";
import { type Bytes, free } from "../base/bytes.ts";
import { checkMethods, invalid } from "../base/check.ts";
import type { DataInput } from "./data_input.ts";
import type { DataOutput } from "./data_output.ts";

/**
 * Serializes a payload to bytes, and deserializes it. Both methods must be synchronous. If either
 * throws, or if `decode` leaves bytes unread, only that message fails and the connection stays
 * open.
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
  /** Serializes `value` by writing it to `out`. */
  encode(value: T, out: DataOutput): void;
  /** Reads one value from an input that holds exactly one payload. */
  decode(input: DataInput): T;
  /**
   * The format that this codec writes. The `internode` command uses it to encode and decode the
   * payloads of a verb without having the verb's codec.
   */
  readonly payloadFormat?: PayloadFormat;
}

/** The payload formats that the `internode` command can encode and decode. */
export type PayloadFormat = "json" | "cbor" | "text" | "bytes" | "none";

/** What a Standard Schema's `validate` returns. */
export interface StandardSchemaResult<T> {
  /** The validated value, if validation succeeded. */
  readonly value?: T;
  /** The validation errors. It is absent if validation succeeded. */
  readonly issues?: ReadonlyArray<{
    readonly message: string;
    readonly path?: ReadonlyArray<PropertyKey | { readonly key: PropertyKey }>;
  }>;
}

/**
 * The part of the Standard Schema interface that {@link json} uses. Schemas from validation
 * libraries such as Zod and Valibot implement it.
 */
export interface StandardSchema<T> {
  /** The property under which a Standard Schema exposes its `validate` function. */
  readonly "~standard": {
    readonly validate: (
      value: unknown,
    ) => StandardSchemaResult<T> | Promise<StandardSchemaResult<T>>;
  };
}

/**
 * A received payload failed schema validation. The error's message names the invalid fields, and is
 * meant to be sent back to the payload's sender.
 */
export class SchemaError extends TypeError {
  static {
    brand(this, "SchemaError");
  }
}

/** The key of the property that identifies the codec {@link pooledBytes}. */
const POOLED = sharedSymbol("pooled codec");
/** The key of the property that identifies a codec that has been passed to {@link copying}. */
const COPYING = sharedSymbol("copying codec");
type Marked = Codec<unknown> & Record<symbol, unknown>;

/**
 * Adds a mark to a codec, as a property whose value is the codec itself. A codec that is derived
 * from a marked codec may inherit the property but decode differently. Its inherited property then
 * points to another object, so the derived codec does not count as marked.
 */
function marked<T>(mark: symbol, codec: Codec<T>): Codec<T> {
  return Object.defineProperty(codec, mark, { value: codec });
}

/** The codec for a payload of raw bytes, which are sent unchanged. */
export const bytes: Codec<Bytes> = {
  payloadFormat: "bytes",
  encode: (value: Uint8Array, out: DataOutput): void => out.writeBytes(value),
  decode: (input: DataInput): Bytes => input.readBytes(),
};

/**
 * Received bytes whose buffer can be released with `using` or `Symbol.dispose`. After the release
 * the array is empty, and a second release does nothing.
 */
export type PooledBytes = Bytes & Disposable;

/**
 * The extra type that a sender may pass for a payload of type `T`. If `T` is {@link PooledBytes},
 * any `Uint8Array` may be sent. For every other `T` this is `never`.
 */
export type Unpooled<T> = T extends PooledBytes ? Uint8Array : never;

/**
 * Like {@link bytes}, but a large payload (over about 64 KiB) arrives in a buffer from a pool,
 * which is much faster than allocating one. A request's buffer is released when its handler has
 * ended, so the handler must copy any bytes that it keeps. The caller releases a reply's buffer
 * with `using`.
 */
export const pooledBytes: Codec<PooledBytes> = marked<PooledBytes>(POOLED, {
  payloadFormat: "bytes",
  encode: bytes.encode,
  decode(input: DataInput): PooledBytes {
    const value = input.readBytes();
    // Releasing detaches the whole `ArrayBuffer`, so bytes that share theirs are copied first.
    return disposable(value.length === value.buffer.byteLength ? value : value.slice(), free);
  },
});

/**
 * Adds a `Symbol.dispose` method that calls `release`. The method is put on the instance, not on a
 * subclass, so that slices and subarrays of `value` are ordinary arrays that cannot release it.
 */
export function disposable(value: Bytes, release: (value: Bytes) => void): PooledBytes {
  return Object.defineProperty(value, Symbol.dispose, {
    value: () => release(value),
  }) as PooledBytes;
}

/**
 * Marks a built-in codec whose decoded values never refer to the input buffer. That buffer can then
 * be reused as soon as `decode` returns.
 */
export function copying<T>(codec: Codec<T>): Codec<T> {
  return marked(COPYING, codec);
}

/**
 * Whether `codec` is {@link pooledBytes}, even if it comes from another installed copy of this
 * package.
 */
export function isPooled(codec: Codec<unknown> | undefined): boolean {
  return codec !== undefined && (codec as Marked)[POOLED] === codec;
}

/**
 * Whether a large payload (over about 64 KiB) for this codec may be read into a buffer from a pool.
 * That is safe if the codec either copies what it decodes, or has the buffer released later.
 */
export function takesPooled(codec: Codec<unknown>): boolean {
  return isPooled(codec) || (codec as Marked)[COPYING] === codec;
}

/** The codec for a string payload, which is sent as UTF-8. */
export const text: Codec<string> = copying({
  payloadFormat: "text",
  encode: (value: string, out: DataOutput): void => out.writeText(value),
  decode: (input: DataInput): string => input.readText(),
});

/** The codec for a message that has no payload. */
export const none: Codec<void> = { payloadFormat: "none", encode(): void {}, decode(): void {} };

/**
 * Creates a codec that sends a value as JSON in UTF-8. `undefined` is sent as an empty payload.
 * With a schema, each payload is validated when it is received. Without a schema, nothing checks
 * that a received value is a `T`.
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

/**
 * Validates `value` and returns the schema's output, or throws a `SchemaError`. Without a schema,
 * it returns `value` unchecked.
 */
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

/** Decodes one payload, and throws unless the codec consumed all the remaining bytes of `input`. */
export function decodeWhole<T>(codec: Codec<T>, input: DataInput): T {
  const value = codec.decode(input);
  // A codec may return a promise as the payload. If the message is dropped before anyone awaits
  // that promise, its rejection must not be reported as unhandled.
  if (isPromise(value)) value.catch(() => {});
  if (input.remaining > 0) throw new RangeError(`The codec left ${input.remaining} bytes unread`);
  return value;
}
