// From the bytes of a reply or of a feed's item to something that can be printed.

import { toHex } from "../base/hex.ts";
import { printable } from "../base/text.ts";
import { cbor } from "../codec/cbor.ts";
import { decodeWhole, type PayloadFormat } from "../codec/codecs.ts";
import { DataInput } from "../codec/data_input.ts";
import { type CommandOutput, safeJson } from "./output.ts";

function rawJson(text: string): unknown {
  return (JSON as unknown as { rawJSON(text: string): unknown }).rawJSON(text);
}

/** Keeps each number's own digits, which may be more than a double holds. */
function exactNumbers(_key: string, value: unknown, context?: { source?: string }): unknown {
  return typeof value === "number" ? rawJson(context!.source!) : value;
}

/** The nearest JSON to a value from CBOR. `JSON.stringify` would drop or garble these. */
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

/** A payload as a JSON value, as text, or as hex digits. */
type Reading = { readonly value: unknown } | { readonly text: string } | { readonly hex: string };

/** Each throws if the payload is not in its format. */
const READERS = {
  cbor: (bytes: Uint8Array): Reading => ({
    value: asJson(decodeWhole(cbor(), new DataInput(bytes))),
  }),
  json: (bytes: Uint8Array): Reading => ({ value: JSON.parse(utf8(bytes), exactNumbers) }),
  text: (bytes: Uint8Array): Reading => ({ text: utf8(bytes, true) }),
};

/** Reads a payload in its format. Failing that, as JSON if it is that, or else as text, or as hex. */
function read(bytes: Uint8Array, format: PayloadFormat | undefined): Reading {
  const own = format === "cbor" || format === "text" ? [READERS[format]] : [];
  for (const reader of format === "bytes" ? [] : [...own, READERS.json, READERS.text]) {
    try {
      return reader(bytes);
    } catch {
      // The next may do.
    }
  }
  return { hex: toHex(bytes) };
}

/** `key` names a JSON value in the report's `json`, and `indent` is that of its text. */
function reportOf(reading: Reading, key: string, indent: number): CommandOutput {
  if ("hex" in reading) return { json: reading, text: reading.hex };
  if ("text" in reading) return { json: reading, text: printable(reading.text, Infinity) };
  return { json: { [key]: reading.value }, text: safeJson(reading.value, indent) };
}

/** Shows the reply to a request. */
export function describeReply(reply: Uint8Array, format: PayloadFormat | undefined): CommandOutput {
  if (reply.length === 0) return { json: {}, text: "(an empty reply)" };
  return reportOf(read(reply, format), "reply", 2);
}

/** Shows an item of a feed, on one line. */
export function describeItem(item: Uint8Array, format: PayloadFormat | undefined): CommandOutput {
  return reportOf(read(item, format), "item", 0);
}
