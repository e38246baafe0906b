/**
 * A codec for standard CBOR. It is used like `json`, and keeps bytes, `Map`, `Set`, `Date`,
 * `bigint`, `NaN` and `undefined`.
 *
 * ```ts
 * import { defineVerb, none } from "@internode/messaging";
 * import { cbor } from "@internode/messaging/cbor";
 *
 * const Put = defineVerb({
 *   id: 1000,
 *   name: "PUT",
 *   request: cbor<{ key: string; value: Uint8Array; at: Date }>(),
 *   response: none,
 * });
 * ```
 *
 * @module
 */

export { cbor, type CborOptions } from "../cbor.ts";
