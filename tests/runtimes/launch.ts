// Stands in for `deno run -` and `deno eval` on Node and Bun.

import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import process from "node:process";
import { fileURLToPath } from "node:url";
import { forOtherRuntimes } from "./rewrite.ts";

const input = process.argv[2] ?? readFileSync(0);
const flags = ["--loader=ts", "--target=node22"];
const source = execFileSync(process.env.ESBUILD!, flags, { input, encoding: "utf8" });
const shim = fileURLToPath(new URL("./shim.ts", import.meta.url));
const program = `${process.cwd()}/program-${process.pid}.mjs`;
writeFileSync(program, forOtherRuntimes(source, shim));
await import(program);
