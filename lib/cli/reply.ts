// Decodes the payload of a reply, or of an item of a feed (a server-streaming call), for printing.

import { toHex } from "../base/hex.ts";
import { printable } from "../base/text.ts";
import { cbor } from "../codec/cbor/codec.ts";
import { decodeWhole, type PayloadFormat } from "../codec/codecs.ts";
import { DataInput } from "../codec/data_input.ts";
import { type CommandOutput, safeJson } from "./output.ts";

function rawJson(text: string): unknown {
  return (JSON as unknown as { rawJSON(text: string): unknown }).rawJSON(text);
}

/** A reviver for `JSON.parse` that preserves each number's digits, which a `number` might round. */
function exactNumbers(_key: string, value: unknown, context?: { source?: string }): unknown {
  return typeof value === "number" ? rawJson(context!.source!) : value;
}

/**
 * Converts a decoded CBOR value to its closest JSON equivalent. `JSON.stringify` alone would reject
 * a `bigint`, and would lose or garble bytes, a `Map`, a `Set` and non-finite numbers.
 */
function asJson(value: unknown): unknown {
  if (typeof value === "bigint") return rawJson(String(value));
  if (typeof value === "number" && !Number.isFinite(value)) return String(value);
  if (typeof value !== "object" || value === null || value instanceof Date) return value ?? null;
  if (value instanceof Uint8Array) return { hex: toHex(value) };
  if (Symbol.iterator in value) return Array.from(value as Iterable<unknown>, asJson);
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, asJson(item)]));
}

function utf8(bytes: Uint8Array, ignoreBOM: boolean = false): string {
  return new TextDecoder("utf-8", { fatal: true, ignoreBOM }).decode(bytes);
}

/** A decoded payload: a JSON value, plain text, or hex digits for binary data. */
type Decoded = { readonly value: unknown } | { readonly text: string } | { readonly hex: string };

/** The decoder for each format. A decoder throws if the payload is not in its format. */
const READERS = {
  cbor: (bytes: Uint8Array): Decoded => ({
    value: asJson(decodeWhole(cbor(), new DataInput(bytes))),
  }),
  json: (bytes: Uint8Array): Decoded => ({ value: JSON.parse(utf8(bytes), exactNumbers) }),
  text: (bytes: Uint8Array): Decoded => ({ text: utf8(bytes, true) }),
};

/**
 * Decodes a payload in `format`. If the format is unknown or decoding fails, it tries JSON, then
 * UTF-8 text, and finally shows hex. The format `bytes` is always shown as hex.
 */
function read(bytes: Uint8Array, format: PayloadFormat | undefined): Decoded {
  const own = format === "cbor" || format === "text" ? [READERS[format]] : [];
  for (const reader of format === "bytes" ? [] : [...own, READERS.json, READERS.text]) {
    try {
      return reader(bytes);
    } catch {
      // The payload is not in this format, so try the next.
    }
  }
  return { hex: toHex(bytes) };
}

/**
 * Builds the output for a decoded payload. A JSON value is put under `key` in the `--json` output,
 * and is indented by `indent` in the text output.
 */
function reportOf(decoded: Decoded, key: string, indent: number): CommandOutput {
  if ("hex" in decoded) return { json: decoded, text: decoded.hex };
  if ("text" in decoded) return { json: decoded, text: printable(decoded.text, Infinity) };
  return { json: { [key]: decoded.value }, text: safeJson(decoded.value, indent) };
}

/** Formats the reply to a request for printing. */
export function describeReply(reply: Uint8Array, format: PayloadFormat | undefined): CommandOutput {
  if (reply.length === 0) return { json: {}, text: "(an empty reply)" };
  return reportOf(read(reply, format), "reply", 2);
}

/** Formats an item of a feed for printing, on one line. */
export function describeItem(item: Uint8Array, format: PayloadFormat | undefined): CommandOutput {
  return reportOf(read(item, format), "item", 0);
}
