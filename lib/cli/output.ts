import { printable } from "../base/text.ts";

/** The result of a command in two forms: `json` is printed with `--json`, and `text` without it. */
export interface CommandOutput {
  readonly json: unknown;
  readonly text: string;
  /** Whether some of the command's requests failed, although the command itself completed. */
  readonly failed?: boolean;
}

/**
 * Formats JSON that is safe to print on a terminal: control characters and invisible formatting
 * characters are escaped. With an `indent` of 0, the result is one line.
 */
export function safeJson(value: unknown, indent: number = 2): string {
  return JSON.stringify(value, undefined, indent).replace(
    /[\x7f-\x9f\p{Cf}\p{Zl}\p{Zp}]/gu,
    (char) =>
      char.split("").map((unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`).join(
        "",
      ),
  );
}

/**
 * Formats rows as aligned columns. Each cell is escaped for a terminal, and shortened if it is
 * long.
 */
export function table(rows: readonly (readonly string[])[]): string {
  const cells = rows.map((row) => row.map((cell) => printable(cell, 80)));
  const widths = cells[0].map((_, column) =>
    cells.reduce((most, row) => Math.max(most, row[column].length), 0)
  );
  return cells.map((row) =>
    row.map((cell, column) => cell.padEnd(widths[column])).join("  ").trimEnd()
  ).join("\n");
}

/** Rounds a time in ms to the nearest microsecond. */
export function rounded(ms: number): number {
  return Math.round(ms * 1000) / 1000;
}
