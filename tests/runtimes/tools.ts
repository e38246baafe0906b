// The other runtimes and the tools for them, from npm. Run as a script, it brings them up to date.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { dirname } from "node:path";
import { pathOf, run } from "../support/process.ts";

/**
 * The packages to install in each folder. The two versions of Node have the same package name, so
 * they need separate folders. `oldest` comes first because npm runs on its Node to install the rest.
 */
const PACKAGES = {
  oldest: ["node@22"],
  newest: ["node@latest", "bun@latest", "typescript@latest", "esbuild@0.28.2"],
  users: ["pnpm@12", "jest@30", "vitest@5", "@sinonjs/fake-timers@15"],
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
export const PNPM = command("users", "pnpm");
export const JEST = command("users", "jest");
export const VITEST = command("users", "vitest");
export const FAKE_TIMERS = `${folderOf("users")}/node_modules/@sinonjs/fake-timers`;

/** With this PATH, npm and every script that runs `node` get a version that the package supports. */
const PATH = `${dirname(RUNTIMES["Node 22"])}:${Deno.env.get("PATH")}`;

/** Runs a command that must succeed, and returns what it printed. */
export async function must(cwd: string, command: string, ...args: string[]) {
  const { code, stdout, stderr } = await run(command, args, { cwd, env: { PATH } });
  assert.equal(code, 0, `${command} ${args.join(" ")}\n${stdout}\n${stderr}`);
  return { stdout, stderr };
}

export function npmInstall(folder: string, ...packages: string[]) {
  return must(folder, "npm", "install", "--prefix", ".", "--no-audit", "--no-fund", ...packages);
}

for (const [name, packages] of Object.entries(PACKAGES)) {
  const has = (from: string) =>
    existsSync(`${folderOf(name)}/node_modules/${from.replace(/@[^@]*$/, "")}`);
  if (!import.meta.main && packages.every(has)) continue;
  await Deno.mkdir(folderOf(name), { recursive: true });
  await npmInstall(folderOf(name), ...packages);
}
if (import.meta.main) {
  for (const [name, path] of Object.entries(RUNTIMES)) {
    console.log(`${name}: ${(await must(pathOf("."), path, "--version")).stdout.trim()}`);
  }
}
