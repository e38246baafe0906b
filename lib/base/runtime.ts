import process from "node:process";

/** A runtime that the library runs on. */
export type Runtime = "deno" | "bun" | "node";

/** The runtime of this process. Deno and Bun also give a version of Node, so it comes last. */
export const RUNTIME: Runtime = process.versions.deno
  ? "deno"
  : process.versions.bun
  ? "bun"
  : "node";

/** Its version, such as "2.9.6". */
export const RUNTIME_VERSION: string = process.versions[RUNTIME]!;

/** Whether this is a Node before 24. */
export const OLD_NODE: boolean = RUNTIME === "node" && parseInt(process.versions.node) < 24;
