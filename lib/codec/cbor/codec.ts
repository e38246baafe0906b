// The CBOR codec. `writer.ts` encodes and `reader.ts` decodes. `format.ts` has the
// constants and limits that both use.

import { checkKeys, checkOptional } from "../../base/check.ts";
import { CborReader } from "./reader.ts";
import { CborWriter } from "./writer.ts";
import { checkSchema, type Codec, copying, type StandardSchema, validate } from "../codecs.ts";
import type { ByteReader, DataInput } from "../data_input.ts";
import type { ByteWriter, DataOutput } from "../data_output.ts";

/** Options for how the {@link cbor} codec decodes. */
export interface CborOptions {
  /**
   * Whether to decode every safe integer as a `number`, even one that was written in 64 bits. Use
   * this when another CBOR library writes the payloads, for example with timestamps in ms. A small
   * `bigint` then also arrives as a `number`. Default: false, so that an integer written in 64 bits
   * is decoded as a `bigint`.
   */
  safeIntegersAsNumbers?: boolean;
}

/**
 * Creates a codec that sends a value as CBOR (RFC 8949). Unlike JSON, it preserves bytes, `Map`,
 * `Set`, `Date`, `bigint`, `NaN` and `undefined`. With a schema, each payload is validated when it
 * is received. Without a schema, nothing checks that a received value is a `T`.
 */
export function cbor<T>(schema?: StandardSchema<T>, options?: CborOptions): Codec<T>;
/** Creates a CBOR codec with options and without a schema. */
export function cbor<T>(options: Required<CborOptions>): Codec<T>;
export function cbor<T>(
  first?: StandardSchema<T> | CborOptions,
  second: CborOptions = {},
): Codec<T> {
  const [schema, options] = "safeIntegersAsNumbers" in Object(first)
    ? [undefined, first as CborOptions]
    : [first as StandardSchema<T> | undefined, second];
  checkSchema(schema);
  checkKeys("The options object", options, ["safeIntegersAsNumbers"]);
  const { safeIntegersAsNumbers: asNumbers = false } = options;
  checkOptional("safeIntegersAsNumbers", asNumbers, "boolean");
  // The cache of recently decoded map keys, which all of this codec's readers share.
  const keys = new Array<string>(256).fill("");
  // The casts below are safe: `ByteWriter` and `ByteReader` are used only to reach members that are
  // protected in `DataOutput` and `DataInput`.
  return copying({
    payloadFormat: "cbor",
    encode: (value: T, out: DataOutput): void => new CborWriter(out as ByteWriter).write(value, 0),
    decode(input: DataInput): T {
      if (input.remaining === 0) return validate(schema, undefined);
      return validate(schema, new CborReader(input as ByteReader, keys, asNumbers).read(0));
    },
  });
}
