import { CborReader } from "./cbor_reader.ts";
import { CborWriter } from "./cbor_writer.ts";
import { checkSchema, type Codec, copying, type StandardSchema, validate } from "./codecs.ts";
import type { ByteReader, DataInput } from "./data_input.ts";
import type { ByteWriter, DataOutput } from "./data_output.ts";

/**
 * CBOR (RFC 8949), which keeps bytes, `Map`, `Set`, `Date`, `bigint`, `NaN` and `undefined`.
 * Without a schema, `T` is taken on trust. With one, each payload is validated as it is received.
 */
export function cbor<T>(schema?: StandardSchema<T>): Codec<T> {
  checkSchema(schema);
  const keys = new Array<string>(256).fill("");
  // The casts only open members that every input and output has.
  return copying({
    payloadFormat: "cbor",
    encode: (value: T, out: DataOutput): void => new CborWriter(out as ByteWriter).write(value, 0),
    decode(input: DataInput): T {
      if (input.remaining === 0) return validate(schema, undefined);
      return validate(schema, new CborReader(input as ByteReader, keys).read(0));
    },
  });
}
