// The programs of docs/examples on Node and Bun, against the tarball, with no build step.

import { cpSync } from "node:fs";
import manifest from "../../package.json" with { type: "json" };
import { defineExampleTests } from "../docs/examples.ts";
import { pathOf } from "../support/process.ts";
import { installApp } from "./app.ts";
import { RUNTIMES } from "./tools.ts";

const { folder } = await installApp(`zod@${manifest.devDependencies.zod}`);
cpSync(pathOf("docs/examples"), folder, { recursive: true });

for (const [name, path] of Object.entries(RUNTIMES)) {
  defineExampleTests(name, (file) => [path, `${folder}/${file}`]);
}
