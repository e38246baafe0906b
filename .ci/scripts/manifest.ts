// Derives the fields of package.json that must agree with deno.json.

import config from "../../deno.json" with { type: "json" };

/** The entry point of the command line. It is built only as an ES module, at the package's root. */
export const CLI = "cli";

/** The path of every other entry point, without its file extension, by its key in `exports`. */
export const LIBRARIES: ReadonlyMap<string, string> = new Map(
  Object.entries(config.exports)
    .map(([key, file]) => [key, file.slice("./".length, -".ts".length)] as const)
    .filter(([key]) => key !== `./${CLI}`),
);

/** The one dependency that the build puts inside the package. */
export const EMBEDDED = "lz4-wasm";

/** A runtime that can `require` an ES module gets the ES build, so it loads the library only once. */
function conditionsOf(module: string): Record<string, unknown> {
  const [esm, cjs] = [`./dist/esm/${module}.js`, `./dist/cjs/${module}.js`];
  return { import: esm, "module-sync": esm, module: esm, bun: esm, default: cjs };
}

/** The fields that the build writes. The others are edited in package.json by hand. */
export const DERIVED_FIELDS: Record<string, unknown> = {
  name: config.name,
  version: config.version,
  license: config.license,
  exports: Object.fromEntries([
    ...Array.from(LIBRARIES, ([key, module]) => [key, conditionsOf(module)]),
    [`./${CLI}`, `./${CLI}.js`],
    ["./package.json", "./package.json"],
  ]),
  // TypeScript ignores `exports` under `"module": "commonjs"`, and finds the entry points here.
  typesVersions: {
    "*": Object.fromEntries(
      Array.from(LIBRARIES).filter(([key]) => key !== ".")
        .map(([key, module]) => [key.slice("./".length), [`./dist/cjs/${module}.d.ts`]]),
    ),
  },
  dependencies: Object.fromEntries(
    Object.entries(config.imports)
      .filter(([name]) => name !== EMBEDDED)
      .map(([name, from]) => [name, from.slice(`npm:${name}@`.length)]),
  ),
};
