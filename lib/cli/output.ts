import { printable } from "../base/text.ts";

/** What a command found, for a program and for a person. */
export interface CommandOutput {
  readonly json: unknown;
  readonly text: string;
  /** Set if the command ran to its end but some of it failed. */
  readonly failed?: boolean;
}

/**
 * JSON that is safe for a terminal: control and formatting characters are escapes. With an `indent`
 * of 0 it is one line.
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

/** Rows in aligned columns. */
export function table(rows: readonly (readonly string[])[]): string {
  const cells = rows.map((row) => row.map((cell) => printable(cell, 80)));
  const widths = cells[0].map((_, column) =>
    cells.reduce((most, row) => Math.max(most, row[column].length), 0)
  );
  return cells.map((row) =>
    row.map((cell, column) => cell.padEnd(widths[column])).join("  ").trimEnd()
  ).join("\n");
}

/** Milliseconds, to the microsecond. */
export function rounded(ms: number): number {
  return Math.round(ms * 1000) / 1000;
}
