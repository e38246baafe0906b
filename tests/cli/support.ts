import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import type { Cluster } from "../support/cluster.ts";
import { cli } from "../support/process.ts";

export async function fileWith(cluster: Cluster, content: Uint8Array | string) {
  const path = await Deno.makeTempFile();
  cluster.defer(() => Deno.remove(path));
  await Deno.writeFile(path, Buffer.from(content));
  return path;
}

/** What a run that must succeed prints. */
export async function printed(args: string[], input?: Uint8Array) {
  const { code, stdout, stderr } = await cli(args, input);
  assert.equal(code, 0, stdout + stderr);
  return stdout.trimEnd();
}

export async function assertFails(args: string[], exitCode: number, message: RegExp) {
  const { code, stderr } = await cli(args);
  assert.match(stderr, message);
  assert.equal(code, exitCode);
}
