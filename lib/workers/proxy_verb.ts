// The main thread does not have the codecs of a worker's verb. It registers a proxy verb instead,
// which has the same id and name, and whose codecs pass the encoded bytes through unchanged.

import type { Codec } from "../codec/codecs.ts";
import type { DataInput } from "../codec/data_input.ts";
import type { DataOutput } from "../codec/data_output.ts";
import type { VerbDefinition } from "../message/verb.ts";
import type { Variant } from "../outbound/payload.ts";
import { EncodedPayload } from "./encoded_payload.ts";
import type { MessageOutline, VerbOutline } from "./protocol.ts";

/**
 * A payload whose encoding differs between messaging versions. `bytes` is the encoding for the
 * newest.
 */
export class Versioned extends EncodedPayload {
  readonly #all: Uint8Array;
  readonly #variants: readonly Variant[];

  constructor(all: Uint8Array, variants: readonly Variant[]) {
    super(all.subarray(0, variants[0].length), variants[0].version);
    this.#all = all;
    this.#variants = variants;
  }

  /**
   * The encoding for one messaging version. It throws if the codec could not write that version.
   */
  bytesFor(version: number): Uint8Array {
    const variant = this.#variants.find((variant) => variant.version === version);
    if (variant === undefined) throw new RangeError(`The codec cannot write version ${version}`);
    return this.#all.subarray(variant.offset, variant.offset + variant.length);
  }
}

/**
 * Represents a value whose codec threw on the worker. The proxy's codec throws the same error on
 * the main thread, which then handles it like the failure of any other codec.
 */
export class Unencodable {
  readonly error: unknown;

  constructor(error: unknown) {
    this.error = error;
  }
}

const passThrough: Codec<unknown> = {
  encode(value: unknown, out: DataOutput): void {
    if (value instanceof Unencodable) throw value.error;
    if (!(value instanceof EncodedPayload)) {
      throw new TypeError("The codecs of this verb are on a worker, so give an EncodedPayload");
    }
    out.writeBytes(value instanceof Versioned ? value.bytesFor(out.version) : value.bytes);
  },
  decode: (input: DataInput): unknown => new EncodedPayload(input.readBytes(), input.version),
};

/**
 * Creates the proxy for a verb that a worker has described. Its messages wait in the named stage.
 */
export function proxyVerbFor(outline: VerbOutline, stage: string): VerbDefinition {
  const { timeoutMs, priority } = outline;
  const make = (
    { id, name, format }: MessageOutline,
    reply: VerbDefinition | undefined,
    isResponse: boolean,
  ): VerbDefinition => {
    const codec: Codec<unknown> = { ...passThrough, payloadFormat: format };
    const verb = { id, name, codec, reply, isResponse, timeoutMs, priority, stage };
    return Object.freeze(verb) as VerbDefinition;
  };
  return make(outline, outline.reply && make(outline.reply, undefined, true), false);
}
