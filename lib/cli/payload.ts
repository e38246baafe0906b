// Encodes a request's payload, from a command-line argument, a file or standard input.

import { Buffer } from "node:buffer";
import { messageOf, show } from "../base/text.ts";
import { cbor } from "../codec/cbor/codec.ts";
import type { PayloadFormat } from "../codec/codecs.ts";
import { DataOutput } from "../codec/data_output.ts";
import { type Arguments, usageError } from "./arguments.ts";
import { readBytes, readText } from "./input.ts";

const CHOICES: readonly unknown[] = ["json", "text", "bytes", "cbor"];

/**
 * Whether `value` is a payload format that this program can encode. A node that runs a newer
 * version of the library may report formats that are unknown here.
 */
export function isFormat(value: unknown): value is PayloadFormat {
  return value === "none" || CHOICES.includes(value);
}

/** Returns the value of `--format`, if it was given. Throws a usage error for an unknown format. */
export function chosenFormat(args: Arguments): PayloadFormat | undefined {
  const format = args.text("format");
  if (format === undefined || CHOICES.includes(format)) return format as PayloadFormat | undefined;
  throw usageError(`--format must be one of ${CHOICES.join(", ")}, not ${show(format)}`);
}

/**
 * Reads the payload from the argument, `--file` or standard input, and encodes it in `format`. If
 * the user gave no payload, the result is empty.
 */
export async function readPayload(args: Arguments, format: PayloadFormat): Promise<Uint8Array> {
  const [verb, argument] = args.operands;
  if (argument !== undefined && args.has("file")) {
    throw usageError("Give the payload or --file, not both");
  }
  const path = argument === "-" ? "-" : args.text("file");
  if (argument === undefined && path === undefined) return new Uint8Array();
  if (format === "none") throw usageError(`${show(verb)} takes no payload`);
  if (format === "bytes") return path === undefined ? fromHex(argument) : await readBytes(path);
  const source = path === undefined ? argument : await readText(path);
  if (format === "text") return new TextEncoder().encode(source);
  let value: unknown;
  try {
    value = JSON.parse(source, format === "cbor" ? exactIntegers : undefined);
  } catch (error) {
    const hint = path === undefined
      ? ` (a string needs its own quotes, as in '"text"', or --format text; a file needs --file)`
      : "";
    throw usageError(`The payload is not JSON: ${messageOf(error)}${hint}`);
  }
  // JSON is sent as it was typed. Serializing the parsed value would round integers above 2^53.
  return format === "cbor" ? toCbor(value) : new TextEncoder().encode(source.trim());
}

function fromHex(typed: string): Uint8Array {
  const digits = typed.replace(/^0x|\s/gi, "");
  if (digits.length % 2 === 0 && !/[^\da-f]/i.test(digits)) return Buffer.from(digits, "hex");
  throw usageError(
    `Bytes are typed as pairs of hex digits, not ${show(typed)}; use --format text, or --file`,
  );
}

/**
 * A reviver for `JSON.parse` that turns an integer too large for a `number` into an exact `bigint`.
 */
function exactIntegers(_key: string, value: unknown, context?: { source?: string }): unknown {
  const rounded = typeof value === "number" && !Number.isSafeInteger(value);
  return rounded && /^-?\d+$/.test(context?.source ?? "") ? BigInt(context!.source!) : value;
}

function toCbor(value: unknown): Uint8Array {
  const out = new DataOutput();
  try {
    cbor().encode(value, out);
  } catch (error) {
    throw usageError(messageOf(error));
  }
  return out.toBytes();
}
