/**
 * A codec for standard CBOR. It is used like `json`, but it also preserves bytes, `Map`, `Set`,
 * `Date`, `bigint`, `NaN` and `undefined`.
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

// CBOR has an entry point of its own so that a program which does not use it does not load it.
// Start at `codec.ts`, which builds the codec from `writer.ts` and `reader.ts`.

export { cbor, type CborOptions } from "./codec.ts";
