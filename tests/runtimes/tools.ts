// The other runtimes and the tools for them, from npm. Run as a script, it brings them up to date.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { pathOf, run } from "../support/process.ts";

/** Two folders, since both versions of Node have one name. */
const PACKAGES = {
  oldest: ["node@22"],
  newest: ["node@latest", "bun@latest", "typescript@latest", "esbuild@0.28.2"],
};

const folderOf = (name: string) => pathOf(`.ci/tools/runtimes/${name}`);
const command = (folder: string, name: string) => `${folderOf(folder)}/node_modules/.bin/${name}`;

export const RUNTIMES = {
  "Node 22": command("oldest", "node"),
  "the newest Node": command("newest", "node"),
  "Bun": command("newest", "bun"),
};
export const TSC = command("newest", "tsc");
export const ESBUILD = command("newest", "esbuild");

/** Runs a command that must succeed, and returns what it printed. */
export async function must(cwd: string, command: string, ...args: string[]) {
  const { code, stdout, stderr } = await run(command, args, { cwd });
  assert.equal(code, 0, `${command} ${args.join(" ")}\n${stdout}\n${stderr}`);
  return { stdout, stderr };
}

export function npmInstall(folder: string, ...packages: string[]) {
  return must(folder, "npm", "install", "--prefix", ".", "--no-audit", "--no-fund", ...packages);
}

if (import.meta.main || ![...Object.values(RUNTIMES), TSC, ESBUILD].every(existsSync)) {
  for (const [name, packages] of Object.entries(PACKAGES)) {
    await Deno.mkdir(folderOf(name), { recursive: true });
    await npmInstall(folderOf(name), ...packages);
  }
  for (const [name, path] of Object.entries(RUNTIMES)) {
    console.log(`${name}: ${(await must(pathOf("."), path, "--version")).stdout.trim()}`);
  }
}
