import { bytes as bytesCodec, type Codec } from "../codec/codecs.ts";
import { copy, sameBytes } from "../base/bytes.ts";
import { ByteWriter } from "../codec/data_output.ts";
import type { VersionRange } from "../codec/versions.ts";

/** An encoding buffer that grew past this is not kept for the next message. */
const MAX_KEPT_BYTES = 4 << 20;

/** Where the payload for one messaging version lies, among those for the others. */
export interface Variant {
  readonly version: number;
  readonly offset: number;
  readonly length: number;
}

/** A payload in bytes, on its way into a queue. */
export class Payload {
  readonly out: ByteWriter = new ByteWriter(undefined, 1024);
  /** The caller's own array, which is the encoding already, in place of `out`. */
  borrowed: Uint8Array | undefined = undefined;
  /** The bytes of all variants together. */
  length = 0;
  /** Present only if the codec writes different bytes for different versions. */
  variants: readonly Variant[] | undefined = undefined;

  /** Appends it to `target`, which must have the room. */
  copyTo(target: ByteWriter): void {
    if (this.borrowed === undefined) copy(this.out, 0, target, target.position, this.length);
    else target.bytes.set(this.borrowed, target.position);
    target.position += this.length;
  }

  /** The length of the largest variant. */
  get wireLength(): number {
    return this.variants === undefined
      ? this.length
      : Math.max(...this.variants.map((v) => v.length));
  }
}

/** Runs codecs. It lends out one buffer; a send from inside a codec or a callback gets another. */
export class PayloadEncoder {
  readonly #versions: VersionRange;
  readonly #maxBytes: number;
  #spare: Payload | undefined;

  constructor(versions: VersionRange, maxBytes: number) {
    this.#versions = versions;
    this.#maxBytes = maxBytes;
  }

  /** Unless `own` is set, the result may refer to `value`, and must be used before it can change. */
  encode(codec: Codec<unknown>, value: unknown, own: boolean = false): Payload {
    const payload = this.#spare ?? new Payload();
    this.#spare = undefined;
    payload.variants = undefined;
    if (codec === bytesCodec && !own && value instanceof Uint8Array) {
      payload.borrowed = value;
      payload.length = value.length;
      return payload;
    }
    const out = payload.out;
    out.position = 0;
    out.versionRead = false;
    try {
      this.#run(codec, value, out, this.#versions.max);
      if (out.versionRead) payload.variants = this.#encodeOlder(codec, value, out);
    } catch (error) {
      this.recycle(payload);
      throw error;
    }
    payload.length = out.position;
    return payload;
  }

  recycle(payload: Payload): void {
    payload.borrowed = undefined;
    if (payload.out.bytes.length <= MAX_KEPT_BYTES) this.#spare = payload;
  }

  #run(codec: Codec<unknown>, value: unknown, out: ByteWriter, version: number): void {
    out.wireVersion = version;
    out.limit = out.position + this.#maxBytes;
    const result: unknown = codec.encode(value, out);
    if (result instanceof Promise) {
      result.catch(() => {});
      throw new TypeError("A codec's encode must be synchronous");
    }
  }

  /** The peer may turn out to speak any version, even one that it did not speak a moment ago. */
  #encodeOlder(codec: Codec<unknown>, value: unknown, out: ByteWriter): Variant[] | undefined {
    const { min, max } = this.#versions;
    const variants: Variant[] = [{ version: max, offset: 0, length: out.position }];
    for (let version = max - 1; version >= min; version--) {
      const offset = out.position;
      try {
        this.#run(codec, value, out, version);
      } catch {
        // The message then fails only if the peer does speak this version.
        out.position = offset;
        continue;
      }
      const newer = variants.at(-1)!;
      const written = out.bytes.subarray(offset, out.position);
      if (sameBytes(written, out.bytes.subarray(newer.offset, newer.offset + newer.length))) {
        out.position = offset;
        variants.push({ ...newer, version });
      } else variants.push({ version, offset, length: written.length });
    }
    const uniform = variants.length > max - min &&
      variants.every(({ offset, length }) => offset === 0 && length === out.position);
    return uniform ? undefined : variants;
  }
}
