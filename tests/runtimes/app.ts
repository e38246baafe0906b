// Projects outside the checkout that have installed the npm package.

import { cpSync, existsSync } from "node:fs";
import config from "../../deno.json" with { type: "json" };
import { pathOf } from "../support/process.ts";
import { must, npmInstall } from "./tools.ts";

/** What each entry point is imported as. */
export const ENTRIES = Object.keys(config.exports).map((key) => config.name + key.slice(1));

export interface App {
  readonly folder: string;
  /** Where the package is. */
  readonly library: string;
}

/** An empty folder, which is removed when the tests end. */
export function newFolder(): string {
  const folder = Deno.realPathSync(Deno.makeTempDirSync());
  addEventListener("unload", () => Deno.removeSync(folder, { recursive: true }));
  return folder;
}

/** What a fresh clone would hold if the checkout were committed as it stands. */
export async function freshClone(): Promise<string> {
  const folder = newFolder();
  const list = ["ls-files", "-z", "--cached", "--others", "--exclude-standard"];
  for (const file of (await must(pathOf("."), "git", ...list)).stdout.split("\0")) {
    if (file !== "" && existsSync(pathOf(file))) cpSync(pathOf(file), `${folder}/${file}`);
  }
  const author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"];
  await must(folder, "git", "init");
  await must(folder, "git", "add", ".");
  await must(folder, "git", ...author, "commit", "--no-gpg-sign", "--no-verify", "-m", "Test");
  return folder;
}

/** Runs `npm pack` in a clone. Returns the tarball's path, and all that npm printed. */
export async function pack(clone: string): Promise<{ tarball: string; log: string }> {
  const { stdout, stderr } = await must(clone, "npm", "pack");
  return { tarball: `${clone}/${stdout.trim().split("\n").at(-1)}`, log: stdout + stderr };
}

/** Installs the package and these others. `TARBALL` may name one that is packed already. */
export async function installApp(...packages: string[]): Promise<App> {
  const tarball = Deno.env.get("TARBALL") ?? (await pack(await freshClone())).tarball;
  const folder = newFolder();
  await Deno.writeTextFile(`${folder}/package.json`, '{ "type": "module" }');
  await npmInstall(folder, tarball, ...packages);
  return { folder, library: `${folder}/node_modules/${config.name}` };
}

// Run as a script, it packs the checkout into the file that it is given.
if (import.meta.main) cpSync((await pack(await freshClone())).tarball, Deno.args[0]);
