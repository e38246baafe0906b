import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { format } from "node:util";
import { main } from "../../lib/cli/main.ts";
import type { Cluster } from "../support/cluster.ts";
import { cli } from "../support/process.ts";

export async function fileWith(cluster: Cluster, content: Uint8Array | string) {
  const path = await Deno.makeTempFile();
  cluster.defer(() => Deno.remove(path));
  await Deno.writeFile(path, Buffer.from(content));
  return path;
}

/** As `cli`, but in this process, which saves a quarter of a second. */
export async function cliHere(args: string[]) {
  let [stdout, stderr] = ["", ""];
  const code: number = await main(args, {
    log: (...values) => stdout += `${format(...values)}\n`,
    error: (...values) => stderr += `${format(...values)}\n`,
  });
  return { code, stdout, stderr };
}

/** What a run that must succeed prints. With `input`, even an empty one, it is a process of its own. */
export async function printed(args: string[], input?: Uint8Array) {
  const { code, stdout, stderr } = await (input ? cli(args, input) : cliHere(args));
  assert.equal(code, 0, stdout + stderr);
  return stdout.trimEnd();
}

export async function assertFails(args: string[], exitCode: number, message: RegExp) {
  const { code, stderr } = await cliHere(args);
  assert.match(stderr, message);
  assert.equal(code, exitCode);
}
