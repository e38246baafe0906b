import assert from "node:assert/strict";
import { newFolder } from "../runtimes/app.ts";
import { must, RUNTIMES } from "../runtimes/tools.ts";
import { EXCHANGED } from "./programs.ts";

export const DENO = Deno.execPath();
export const { "Node 22": NODE, "Bun": BUN } = RUNTIMES;
/** For a test that installs from the registry. */
export const SLOW = { timeout: 900_000 };

export function writeFiles(folder: string, files: Record<string, string>): string {
  for (const [name, text] of Object.entries(files)) {
    Deno.writeTextFileSync(`${folder}/${name}`, text);
  }
  return folder;
}

/** A new folder with these files. */
export function project(files: Record<string, string>): string {
  return writeFiles(newFolder(), files);
}

/** Runs a `program`, which must print its result and nothing else. */
export async function assertExchanges(cwd: string, command: string, ...args: string[]) {
  assert.deepEqual(await must(cwd, command, ...args), { stdout: `${EXCHANGED}\n`, stderr: "" });
}

/** Runs a command that must print no warning. */
export async function quietly(cwd: string, command: string, ...args: string[]) {
  const { stdout, stderr } = await must(cwd, command, ...args);
  assert.doesNotMatch(stdout + stderr, /warn|ignored build/i);
  return stdout;
}
