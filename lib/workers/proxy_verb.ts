// The node's version of a worker's verb: the same id and name, with codecs that pass bytes through.

import type { Codec } from "../codec/codecs.ts";
import type { DataInput } from "../codec/data_input.ts";
import type { DataOutput } from "../codec/data_output.ts";
import type { VerbDefinition } from "../message/verb.ts";
import type { Variant } from "../outbound/payload.ts";
import { EncodedPayload } from "./encoded_payload.ts";
import type { MessageOutline, VerbOutline } from "./protocol.ts";

/** What a codec wrote that differs between messaging versions. `bytes` is the newest's. */
export class Versioned extends EncodedPayload {
  readonly #all: Uint8Array;
  readonly #variants: readonly Variant[];

  constructor(all: Uint8Array, variants: readonly Variant[]) {
    super(all.subarray(0, variants[0].length), variants[0].version);
    this.#all = all;
    this.#variants = variants;
  }

  bytesFor(version: number): Uint8Array {
    const variant = this.#variants.find((variant) => variant.version === version);
    if (variant === undefined) throw new RangeError(`The codec cannot write version ${version}`);
    return this.#all.subarray(variant.offset, variant.offset + variant.length);
  }
}

/** A value whose codec threw. It throws again on the node, which then does as for any codec. */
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

/** The verb that the node registers for one of a worker's. */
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
