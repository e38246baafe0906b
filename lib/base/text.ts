import { isError } from "./brand.ts";

const UNPRINTABLE = /[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/gu;

/** Makes a peer's text safe for a terminal or a log: one bounded line with no control codes. */
export function printable(text: string, maxLength: number = 1024): string {
  const cut = text.length > maxLength ? `${text.slice(0, maxLength)}...` : text;
  return cut.replace(UNPRINTABLE, (char) => `\\u{${char.codePointAt(0)!.toString(16)}}`);
}

/** A short rendering of any value, for an error message. */
export function show(value: unknown): string {
  if (typeof value === "string") return `"${printable(value, 100)}"`;
  if (typeof value === "function") return "a function";
  if (typeof value !== "object" || value === null) return String(value);
  return Array.isArray(value) ? "an array" : "an object";
}

/** The message of whatever was thrown. Never throws itself. */
export function messageOf(error: unknown): string {
  try {
    return printable(String(isError(error) ? error.message : error));
  } catch {
    return "an unprintable error";
  }
}
