// Access to files, the standard streams and the exit code, through the `node:` APIs that Deno, Node
// and Bun all support.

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

/**
 * Writes a line to standard output, and waits until the write has completed. Resolves to false if
 * the write failed, as it does when the reader of a pipe has exited.
 */
export function printLine(line: string): Promise<boolean> {
  return new Promise<boolean>((resolve) => {
    process.stdout.write(`${line}\n`, (error) => resolve(!error));
  }).catch(() => false);
}

function isMain({ main, url }: { main?: boolean; url: string }): boolean {
  try {
    // Node before 22.18 has no `import.meta.main`, so there the module's path is compared with the
    // path of the script that was started.
    return main ?? realpathSync(process.argv[1]) === fileURLToPath(url);
  } catch {
    return false;
  }
}

/**
 * If `meta` belongs to the program's entry module, runs `main` and exits with its result. If that
 * module was only imported, does nothing.
 */
export async function runIfMain(
  meta: ImportMeta,
  main: (argv: readonly string[]) => Promise<number>,
): Promise<void> {
  if (!isMain(meta)) return;
  // Ignore EPIPE: it is normal for the reader of a pipe, such as `head`, to exit early.
  process.stdout.on("error", () => {});
  // Keep the process alive until the explicit exit below. The sockets and timers of a service that
  // does not listen are unreferenced, so they would not keep it alive.
  setInterval(() => {}, 60_000);
  const code = await main(process.argv.slice(2));
  // Wait for standard output to drain, because exiting discards output that is still buffered.
  await new Promise((resolve) => process.stdout.write("", resolve));
  process.exit(code);
}
