// The manual's example of workers, for the tests that install the library.

import { createHash } from "node:crypto";
import { codeBlocks } from "../support/markdown.ts";

export const WORKERS_OUTPUT = `${
  createHash("sha256").update(new Uint8Array(1 << 20)).digest("hex")
}\n`;

/** Writes `hash` and `node`, which is the one to run. */
export async function writeWorkersExample(folder: string, extension: "ts" | "js") {
  const [worker, node] = codeBlocks("docs/workers.md");
  await Deno.writeTextFile(`${folder}/hash.${extension}`, worker);
  await Deno.writeTextFile(
    `${folder}/node.${extension}`,
    node.replace("hash.ts", `hash.${extension}`),
  );
}
