// What the command line needs of its process, in terms that every runtime has.

import { createReadStream, realpathSync } from "node:fs";
import process from "node:process";
import { fileURLToPath } from "node:url";

/** The bytes of a file, or of standard input if `path` is "-". */
export function chunksOf(path: string): AsyncIterable<Uint8Array<ArrayBuffer>> {
  return path === "-" ? process.stdin : createReadStream(path);
}

/** Standard error, where progress is shown. */
export const progress = {
  isTerminal: (): boolean => process.stderr.isTTY === true,
  write: (text: string): void => void process.stderr.write(text),
};

/** Writes a line to standard output, and waits for it to be taken. Resolves to false if its reader has left. */
export function printLine(line: string): Promise<boolean> {
  return new Promise<boolean>((resolve) => {
    process.stdout.write(`${line}\n`, (error) => resolve(!error));
  }).catch(() => false);
}

function isMain({ main, url }: { main?: boolean; url: string }): boolean {
  try {
    // Node has `import.meta.main` only from 22.18.
    return main ?? realpathSync(process.argv[1]) === fileURLToPath(url);
  } catch {
    return false;
  }
}

/** If the module was run and not imported, runs `main` and exits with its code. */
export async function runIfMain(
  meta: ImportMeta,
  main: (argv: readonly string[]) => Promise<number>,
): Promise<void> {
  if (!isMain(meta)) return;
  // A reader that has left, such as `head`, is no error of ours.
  process.stdout.on("error", () => {});
  // Holds the process open until it exits below: a client's own sockets and timers do not.
  setInterval(() => {}, 60_000);
  const code = await main(process.argv.slice(2));
  // Exiting would cut off what a pipe has not taken yet.
  await new Promise((resolve) => process.stdout.write("", resolve));
  process.exit(code);
}
