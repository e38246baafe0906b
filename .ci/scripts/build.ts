// deno task build
//
// Builds the npm package. `npm pack` and an install from git run it by themselves. It writes:
//   dist/esm      ES modules, one for each source file
//   dist/cjs      the same as CommonJS, for Jest and the like, with the types of both
//   cli.js        the command `internode`
//   package.json  the fields that are derived from deno.json
//
// npm warns of a tarball that has a `prepare` script, though it never runs it. So `prepack` takes
// that script out of package.json, and `postpack` puts it back.

import { execFileSync } from "node:child_process";
import fs from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join, posix } from "node:path";
import { fileURLToPath } from "node:url";
import ts from "typescript";
import { embeddedLz4, LZ4_SPECIFIER } from "./embed_lz4.ts";
import { CLI, DERIVED_FIELDS, LIBRARIES } from "./manifest.ts";

const ROOT = fileURLToPath(new URL("../../", import.meta.url));
const LZ4_MODULE = "lib/wire/lz4_wasm.js";
/** Our types use `AsyncDisposable`, which the `lib` setting of a user's project may not include. */
const TYPES_HEADER = '/// <reference lib="esnext.disposable" />\n';

/** The JavaScript and the declarations that `deno pack` makes of the source, by their paths. */
function compile(): Map<string, string> {
  const folder = fs.mkdtempSync(join(tmpdir(), "internode-"));
  try {
    // `deno pack` warns of each module that no public type uses, so show its output only on failure.
    const pack = ["pack", "--allow-dirty", "--no-source-maps", "--output", join(folder, "all.tgz")];
    execFileSync(Deno.execPath(), pack, { cwd: ROOT, stdio: "pipe" });
    execFileSync("tar", ["-xzf", "all.tgz"], { cwd: folder });
    const unpacked = join(folder, "package");
    return new Map(
      fs.readdirSync(unpacked, { recursive: true, encoding: "utf8" })
        .filter((file) => /\.(js|d\.ts)$/.test(file) && !file.startsWith("docs"))
        .map((file) => [file.replaceAll("\\", "/"), fs.readFileSync(join(unpacked, file), "utf8")]),
    );
  } finally {
    fs.rmSync(folder, { recursive: true });
  }
}

function toCommonJs(source: string): string {
  const compilerOptions = {
    module: ts.ModuleKind.CommonJS,
    target: ts.ScriptTarget.ESNext,
    removeComments: true,
  };
  return ts.transpileModule(source, { compilerOptions }).outputText;
}

function write(path: string, text: string, mode?: number): void {
  fs.mkdirSync(dirname(join(ROOT, path)), { recursive: true });
  fs.writeFileSync(join(ROOT, path), text, { mode });
}

function writeModule(path: string, source: string): void {
  const lz4 = `./${posix.relative(posix.dirname(path), LZ4_MODULE)}`;
  const code = source.replace(`"${LZ4_SPECIFIER}"`, `"${lz4}"`);
  write(`dist/esm/${path}`, code);
  if (!path.startsWith(`lib/${CLI}/`)) write(`dist/cjs/${path}`, toCommonJs(code));
}

/** Writes the command line's entry file to the package's root, where `bin` expects it. */
function writeCommand(source: string): void {
  const code = source.replaceAll('from "./', `from "./dist/esm/lib/${CLI}/`);
  write(`${CLI}.js`, `#!/usr/bin/env node\n${code}`, 0o755);
}

const files = compile().set(LZ4_MODULE, await embeddedLz4());
fs.rmSync(join(ROOT, "dist"), { recursive: true, force: true });
for (const [path, text] of files) {
  if (path === `lib/${CLI}/mod.js`) writeCommand(text);
  else if (path.endsWith(".js")) writeModule(path, text);
  else if (path.startsWith("lib/")) write(`dist/cjs/${path}`, text);
}
for (const module of LIBRARIES.values()) {
  write(`dist/cjs/${module}.d.ts`, TYPES_HEADER + files.get(`${module}.d.ts`));
  const types = posix.relative(posix.dirname(`esm/${module}`), `cjs/${module}.js`);
  write(`dist/esm/${module}.d.ts`, `export * from "${types}";\n`);
}
write("dist/cjs/package.json", '{ "type": "commonjs" }\n');

const manifest = JSON.parse(fs.readFileSync(join(ROOT, "package.json"), "utf8"));
write("package.json", `${JSON.stringify({ ...manifest, ...DERIVED_FIELDS }, null, 2)}\n`);
