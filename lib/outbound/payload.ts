// Encodes the payloads of outgoing messages. A payload is encoded when it is sent, which may be
// before the peer's messaging version is known. So if a codec's output depends on the version, the
// payload is encoded once for each accepted version. Each such encoding is a "variant".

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

/**
 * An encoding buffer that has grown past this many bytes is not reused, so that one huge message
 * does not pin its memory for ever.
 */
const MAX_KEPT_BYTES = 4 << 20;

/** Locates the encoding for one messaging version in the bytes that hold all the encodings. */
export interface Variant {
  readonly version: number;
  readonly offset: number;
  readonly length: number;
}

/** An encoded payload that owns its bytes, so it may be kept and sent any number of times. */
export interface OwnedPayload {
  readonly bytes: Uint8Array;
  /** The messaging version of the first variant, or of the only one. */
  readonly version: number;
  readonly variants: readonly Variant[] | undefined;
}

/**
 * An encoded payload whose bytes belong to the encoder or to the caller. It is valid only until the
 * send returns, so a queue must copy it.
 */
export class BorrowedPayload {
  readonly out: ByteWriter = new ByteWriter(undefined, 1024);
  /** Set if the payload needed no encoding. The bytes are then in this array, and not in `out`. */
  array: Uint8Array | undefined = undefined;
  /** The total length of all variants, in bytes. */
  length = 0;
  /** Present only if the codec writes different bytes for different versions. */
  variants: readonly Variant[] | undefined = undefined;

  /** Appends the payload to `target`, which must have enough room. */
  copyTo(target: ByteWriter): void {
    if (this.array === undefined) copy(this.out, 0, target, target.position, this.length);
    else target.bytes.set(this.array, target.position);
    target.position += this.length;
  }

  /** The most bytes that the payload can take on the wire: the length of its largest variant. */
  get wireLength(): number {
    return this.variants === undefined
      ? this.length
      : Math.max(...this.variants.map((v) => v.length));
  }
}

/**
 * Encodes payloads with their codecs, into one buffer that it reuses. If a codec or a callback
 * sends a message while that buffer is in use, the nested send gets a new buffer.
 */
export class PayloadEncoder {
  /**
   * Packs small copies of requests' payloads and parameters into shared buffers. One live copy
   * keeps a whole buffer alive, so `service/caller.ts` turns sharing off while many requests are
   * pending.
   */
  readonly slab: Slab = new Slab(false);
  readonly #versions: VersionRange;
  readonly #maxBytes: number;
  #reusable: BorrowedPayload | undefined;
  /**
   * The reusable buffer for parameters. It is discarded when encoding throws, since oversized
   * parameters may have made it large.
   */
  #params: ByteWriter | undefined;

  constructor(versions: VersionRange, maxBytes: number) {
    this.#versions = versions;
    this.#maxBytes = maxBytes;
  }

  /**
   * Encodes a payload into bytes of its own. If `pool` is given, it allocates the buffer of a large
   * payload, which is faster. That buffer never returns to the pool, because an interceptor may
   * send the payload again even after its request has settled.
   */
  own(codec: Codec<unknown>, value: unknown, pool?: BufferPool): OwnedPayload {
    const payload = this.encode(codec, value);
    const { array, out, length, variants } = payload;
    let bytes: Uint8Array;
    if (pool !== undefined && length > LARGE_MESSAGE_THRESHOLD) {
      (bytes = pool.fresh(length)).set(array ?? out.bytes.subarray(0, length));
    } else bytes = array ? this.slab.copyOfArray(array) : this.slab.copyOf(out, 0, length);
    this.recycle(payload);
    return { bytes, variants, version: this.#versions.max };
  }

  /**
   * Encodes a message's parameters (the optional fields of its envelope, such as headers), or
   * returns `undefined` if it has none. If `shared` is true, the result is stored in `slab`. Pass
   * true only for a request, since only the number of pending requests limits the slab's use.
   */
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

  /** Wraps a payload that is already encoded, without copying it. Call `recycle` afterwards. */
  borrow({ bytes, variants }: OwnedPayload): BorrowedPayload {
    return this.#take(bytes, variants);
  }

  /** Encodes a value into the reusable buffer. Call `recycle` once the result has been copied. */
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

  /** Takes a borrowed payload back, so that the next send can reuse its buffer. */
  recycle(payload: BorrowedPayload): void {
    payload.array = undefined;
    if (payload.out.bytes.length <= MAX_KEPT_BYTES) this.#reusable = payload;
  }

  #take(array: Uint8Array | undefined, variants: OwnedPayload["variants"]): BorrowedPayload {
    const payload = this.#reusable ?? new BorrowedPayload();
    this.#reusable = undefined;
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

  /**
   * Appends the encodings for all older accepted versions to `out`. The version last seen for the
   * peer cannot be relied on, because the peer may restart before the message is written. Returns
   * `undefined` if every version has the same encoding.
   */
  #encodeOlder(codec: Codec<unknown>, value: unknown, out: ByteWriter): Variant[] | undefined {
    const { min, max } = this.#versions;
    const variants: Variant[] = [{ version: max, offset: 0, length: out.position }];
    for (let version = max - 1; version >= min; version--) {
      const offset = out.position;
      try {
        this.#run(codec, value, out, version);
      } catch {
        // This version gets no variant, so the message fails only if the peer turns out to use it.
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
