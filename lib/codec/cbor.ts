import { checkKeys, checkOptional } from "../base/check.ts";
import { CborReader } from "./cbor_reader.ts";
import { CborWriter } from "./cbor_writer.ts";
import { checkSchema, type Codec, copying, type StandardSchema, validate } from "./codecs.ts";
import type { ByteReader, DataInput } from "./data_input.ts";
import type { ByteWriter, DataOutput } from "./data_output.ts";

/** How {@link cbor} reads. */
export interface CborOptions {
  /**
   * Whether every safe integer is read as a `number`, as other encoders' timestamps need. A small
   * `bigint` then arrives as one too. Default: false, so one written in 64 bits is a `bigint`.
   */
  safeIntegersAsNumbers?: boolean;
}

/**
 * CBOR (RFC 8949), which keeps bytes, `Map`, `Set`, `Date`, `bigint`, `NaN` and `undefined`.
 * Without a schema, `T` is taken on trust. With one, each payload is validated as it is received.
 */
export function cbor<T>(schema?: StandardSchema<T>, options?: CborOptions): Codec<T>;
/** The same with options, and no schema. */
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
  const keys = new Array<string>(256).fill("");
  // The casts only open members that every input and output has.
  return copying({
    payloadFormat: "cbor",
    encode: (value: T, out: DataOutput): void => new CborWriter(out as ByteWriter).write(value, 0),
    decode(input: DataInput): T {
      if (input.remaining === 0) return validate(schema, undefined);
      return validate(schema, new CborReader(input as ByteReader, keys, asNumbers).read(0));
    },
  });
}
