import process from "node:process";

/** The JavaScript runtimes that the library supports. */
export type Runtime = "deno" | "bun" | "node";

/**
 * The runtime of this process. Deno and Bun also set `process.versions.node`, so they are tested
 * for first.
 */
export const RUNTIME: Runtime = process.versions.deno
  ? "deno"
  : process.versions.bun
  ? "bun"
  : "node";

/** The version of {@link RUNTIME}, such as "2.9.6". */
export const RUNTIME_VERSION: string = process.versions[RUNTIME]!;

/** Whether the runtime is Node, in a version before 24. */
export const OLD_NODE: boolean = RUNTIME === "node" && parseInt(process.versions.node) < 24;
