// A project outside the checkout that has installed the tarball of `deno pack`.

import config from "../../deno.json" with { type: "json" };
import { pathOf } from "../support/process.ts";
import { must, npmInstall } from "./tools.ts";

export interface App {
  readonly folder: string;
  /** Where the library is. */
  readonly library: string;
  /** What `deno pack` printed. */
  readonly packLog: string;
}

/** Installs the tarball and these packages in a folder, which is removed when the tests end. */
export async function installApp(...packages: string[]): Promise<App> {
  const folder = await Deno.realPath(await Deno.makeTempDir());
  addEventListener("unload", () => Deno.removeSync(folder, { recursive: true }));
  const pack = ["pack", "--allow-dirty", "--output", `${folder}/package.tgz`];
  const { stdout, stderr } = await must(pathOf("."), Deno.execPath(), ...pack);
  await Deno.writeTextFile(`${folder}/package.json`, '{ "type": "module" }');
  await npmInstall(folder, "./package.tgz", ...packages);
  return { folder, library: `${folder}/node_modules/${config.name}`, packLog: stdout + stderr };
}
