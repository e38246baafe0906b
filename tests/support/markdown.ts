import { pathOf } from "./process.ts";

/** The TypeScript blocks of a page, in order. */
export function codeBlocks(page: string): string[] {
  return Array.from(
    Deno.readTextFileSync(pathOf(page)).matchAll(/^```ts\n([^]*?)^```$/gm),
    ([, code]) => code,
  );
}
