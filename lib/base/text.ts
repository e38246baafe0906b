import { isError } from "./brand.ts";

const UNPRINTABLE = /[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/gu;

/**
 * Makes text from a peer safe for a terminal or a log. It truncates the text, and escapes line
 * breaks and other control characters.
 */
export function printable(text: string, maxLength: number = 1024): string {
  const cut = text.length > maxLength ? `${text.slice(0, maxLength)}...` : text;
  return cut.replace(UNPRINTABLE, (char) => `\\u{${char.codePointAt(0)!.toString(16)}}`);
}

/** Describes any value briefly, for use in an error message. */
export function show(value: unknown): string {
  if (typeof value === "string") return `"${printable(value, 100)}"`;
  if (typeof value === "function") return "a function";
  if (typeof value !== "object" || value === null) return String(value);
  return Array.isArray(value) ? "an array" : "an object";
}

/** Returns a printable message for any thrown value. This function never throws. */
export function messageOf(error: unknown): string {
  try {
    return printable(String(isError(error) ? error.message : error));
  } catch {
    return "an unprintable error";
  }
}
