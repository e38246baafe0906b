// Makes one JavaScript module of `lz4-wasm`, which comes as JavaScript and a WebAssembly file.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";

/** The specifier by which the library imports `lz4-wasm`. The build replaces it. */
export const LZ4_SPECIFIER = "lz4-wasm/lz4_wasm.js";

/** The source of a module with the same exports. It compiles the WebAssembly on first use. */
export async function embeddedLz4(): Promise<string> {
  // Importing the package makes Deno download it, so that its files can be read below.
  await import("lz4-wasm/lz4_wasm.js");
  const fileOf = (name: string): URL => new URL(name, import.meta.resolve(LZ4_SPECIFIER));
  const [firstLine, ...bindings] = readFileSync(fileOf("lz4_wasm_bg.js"), "utf8").split("\n");
  assert.match(firstLine, /^import \* as wasm from /, "lz4-wasm has changed its layout");
  return `/*! This file is made from lz4-wasm.

${readFileSync(fileOf("LICENSE_MIT"), "utf8")}*/
import { Buffer } from "node:buffer";

const BINARY = "${readFileSync(fileOf("lz4_wasm_bg.wasm"), "base64")}";
let wasm;
${bindings.join("\n").replace(/^export /gm, "")}
const compiledFirst = (call) => (input) => {
  wasm ??= new WebAssembly.Instance(new WebAssembly.Module(Buffer.from(BINARY, "base64")), {
    "./lz4_wasm_bg.js": { __wbindgen_string_new },
  }).exports;
  return call(input);
};
const lazyCompress = compiledFirst(compress);
const lazyDecompress = compiledFirst(decompress);
export { lazyCompress as compress, lazyDecompress as decompress };
`;
}
