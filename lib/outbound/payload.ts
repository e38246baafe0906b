import { isPromise } from "../base/brand.ts";
import type { BufferPool } from "../base/buffer_pool.ts";
import { LARGE_MESSAGE_THRESHOLD } from "../base/connection_type.ts";
import { bytes as bytesCodec, type Codec, isPooled } from "../codec/codecs.ts";
import { copy, isBytes, sameBytes } from "../base/bytes.ts";
import { ByteWriter } from "../codec/data_output.ts";
import { Slab } from "../codec/slab.ts";
import type { VersionRange } from "../codec/versions.ts";
import type { MessageId } from "../message/message.ts";
import {
  checkForCassandra,
  type OutgoingExtras,
  type ParamRules,
  writeParams,
} from "../message/params.ts";

/** An encoding buffer that grew past this is not kept for the next message. */
const MAX_KEPT_BYTES = 4 << 20;

/** Where the payload for one messaging version lies, among those for the others. */
export interface Variant {
  readonly version: number;
  readonly offset: number;
  readonly length: number;
}

/** A payload in bytes of its own, which may be kept and sent any number of times. */
export interface OwnedPayload {
  readonly bytes: Uint8Array;
  /** The messaging version of the first variant, or of the only one. */
  readonly version: number;
  readonly variants: readonly Variant[] | undefined;
}

/** A payload in the encoder's buffer or another's array. It is good only until the send returns. */
export class BorrowedPayload {
  readonly out: ByteWriter = new ByteWriter(undefined, 1024);
  /** An array that is the encoding already, in place of `out`. */
  array: Uint8Array | undefined = undefined;
  /** The bytes of all variants together. */
  length = 0;
  /** Present only if the codec writes different bytes for different versions. */
  variants: readonly Variant[] | undefined = undefined;

  /** Appends it to `target`, which must have the room. */
  copyTo(target: ByteWriter): void {
    if (this.array === undefined) copy(this.out, 0, target, target.position, this.length);
    else target.bytes.set(this.array, target.position);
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
  /** Where the copies for a request lie. Its caller turns the sharing off while many are under way. */
  readonly slab: Slab = new Slab(false);
  readonly #versions: VersionRange;
  readonly #maxBytes: number;
  #spare: BorrowedPayload | undefined;
  /** Parameters that were refused may have made it large, so it is not kept after those. */
  #params: ByteWriter | undefined;

  constructor(versions: VersionRange, maxBytes: number) {
    this.#versions = versions;
    this.#maxBytes = maxBytes;
  }

  /** Encodes a payload to keep. A large one lies in a buffer from `pool`, if that is given. */
  own(codec: Codec<unknown>, value: unknown, pool?: BufferPool): OwnedPayload {
    const payload = this.encode(codec, value);
    const { array, out, length, variants } = payload;
    let bytes: Uint8Array;
    if (pool !== undefined && length > LARGE_MESSAGE_THRESHOLD) {
      (bytes = pool.take(length)).set(array ?? out.bytes.subarray(0, length));
    } else bytes = array ? this.slab.copyOfArray(array) : this.slab.copyOf(out, 0, length);
    this.recycle(payload);
    return { bytes, variants, version: this.#versions.max };
  }

  /** Encodes a message's parameters, if it has any. Only a request's may be `shared`. */
  params(
    extras: OutgoingExtras,
    id: MessageId,
    rules: ParamRules,
    shared: boolean,
  ): Uint8Array | undefined {
    checkForCassandra(extras, id);
    const out = this.#params ?? new ByteWriter();
    this.#params = undefined;
    out.position = 0;
    writeParams(out, extras, id, rules);
    this.#params = out;
    if (out.position === 0) return undefined;
    return shared ? this.slab.copyOf(out, 0, out.position) : out.toBytes();
  }

  borrow({ bytes, variants }: OwnedPayload): BorrowedPayload {
    return this.#take(bytes, variants);
  }

  encode(codec: Codec<unknown>, value: unknown): BorrowedPayload {
    if ((codec === bytesCodec || isPooled(codec)) && isBytes(value)) {
      return this.#take(value, undefined);
    }
    const payload = this.#take(undefined, undefined);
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

  recycle(payload: BorrowedPayload): void {
    payload.array = undefined;
    if (payload.out.bytes.length <= MAX_KEPT_BYTES) this.#spare = payload;
  }

  #take(array: Uint8Array | undefined, variants: OwnedPayload["variants"]): BorrowedPayload {
    const payload = this.#spare ?? new BorrowedPayload();
    this.#spare = undefined;
    payload.array = array;
    payload.length = array?.length ?? 0;
    payload.variants = variants;
    return payload;
  }

  #run(codec: Codec<unknown>, value: unknown, out: ByteWriter, version: number): void {
    out.wireVersion = version;
    out.limit = out.position + this.#maxBytes;
    const result: unknown = codec.encode(value, out);
    if (isPromise(result)) {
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
