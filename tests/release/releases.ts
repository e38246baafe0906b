// Past releases, taken from git history.

import assert from "node:assert/strict";
import { existsSync, readdirSync } from "node:fs";
import { pathToFileURL } from "node:url";
import { pathOf, run } from "../support/process.ts";

/** The commit of each release. */
const COMMITS = [
  "56b3107",
  "c59696e",
  "7c8847b",
];

export interface Release {
  commit: string;
  folder: string;
  /** The files of its entry points, by their names in an import. */
  entries: Record<string, string>;
  /** Its dependencies, and the packages that its manual uses. */
  imports: Record<string, string>;
  /** Its main entry point. The type is this checkout's, but only the release's own exports exist. */
  library: typeof import("../../mod.ts");
}

/** Rewrites bare imports to the release's own versions, since our deno.json may not map them. */
export function pinned(source: string, imports: Record<string, string>): string {
  for (const [name, from] of Object.entries(imports)) {
    source = source.replace(new RegExp(`(?<=(from |import\\()")${name}(?=["/])`, "g"), from);
  }
  return source;
}

async function checkOut(commit: string): Promise<Release> {
  const folder = await Deno.makeTempDir();
  addEventListener("unload", () => Deno.removeSync(folder, { recursive: true }));
  const script = 'git archive --output "$2/all.tar" "$1" && tar -xf "$2/all.tar" -C "$2"';
  const { code, stderr } = await run("sh", ["-c", script, "sh", commit, folder], {
    cwd: pathOf("."),
  });
  assert.equal(code, 0, `${commit} is not in this clone; fetch the whole history\n${stderr}`);
  const { name, exports, imports } = JSON.parse(await Deno.readTextFile(`${folder}/deno.json`));
  const manifest = `${folder}/package.json`;
  const { devDependencies = {} } = existsSync(manifest)
    ? JSON.parse(Deno.readTextFileSync(manifest))
    : {};
  for (const [name, version] of Object.entries(devDependencies)) {
    imports[name] ??= `npm:${name}@${version}`;
  }
  // Without the release's deno.json, its examples resolve the package's name to this checkout.
  await Deno.remove(`${folder}/deno.json`);
  for (const file of readdirSync(folder, { recursive: true, encoding: "utf8" })) {
    const path = `${folder}/${file}`;
    if (/^(lib|docs)\/.*\.ts$/.test(file)) {
      Deno.writeTextFileSync(path, pinned(Deno.readTextFileSync(path), imports));
    }
  }
  const entries = Object.fromEntries(
    Object.entries(exports).map(([key, file]) => [name + key.slice(1), `${folder}/${file}`]),
  );
  return {
    commit,
    folder,
    entries,
    imports,
    library: await import(pathToFileURL(entries[name]).href),
  };
}

export const RELEASES = await Promise.all(COMMITS.map(checkOut));

/** Runs Deno in a release's folder, with today's entry points behind the package's name. */
export async function deno({ folder }: Release, command: string, ...args: string[]) {
  const { code, stdout, stderr } = await run(
    Deno.execPath(),
    [command, "-q", "--no-lock", "--config", pathOf("deno.json"), ...args],
    { cwd: folder },
  );
  assert.equal(code, 0, `deno ${command} ${args.join(" ")}\n${stderr}`);
  return stdout;
}
