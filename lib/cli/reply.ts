// From the bytes of a reply to something that can be printed.

import { toHex } from "../base/hex.ts";
import { printable } from "../base/text.ts";
import { cbor } from "../codec/cbor.ts";
import { decodeWhole, type PayloadFormat } from "../codec/codecs.ts";
import { DataInput } from "../codec/data_input.ts";
import { type Report, safeJson } from "./output.ts";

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

function valueReport(value: unknown): Report {
  return { json: { reply: value }, text: safeJson(value) };
}

/** Each throws if the reply is not in its format. */
const READERS = {
  cbor: (reply: Uint8Array): Report =>
    valueReport(asJson(decodeWhole(cbor(), new DataInput(reply)))),
  json: (reply: Uint8Array): Report => valueReport(JSON.parse(utf8(reply), exactNumbers)),
  text(reply: Uint8Array): Report {
    const text = utf8(reply, true);
    return { json: { text }, text: printable(text, Infinity) };
  },
};

/** Shows a reply in its format. Failing that, as JSON if it is that, or else as text, or as hex. */
export function describeReply(reply: Uint8Array, format: PayloadFormat | undefined): Report {
  if (reply.length === 0) return { json: {}, text: "(an empty reply)" };
  const own = format === "cbor" || format === "text" ? [READERS[format]] : [];
  for (const read of format === "bytes" ? [] : [...own, READERS.json, READERS.text]) {
    try {
      return read(reply);
    } catch {
      // The next may do.
    }
  }
  const hex = toHex(reply);
  return { json: { hex }, text: hex };
}
