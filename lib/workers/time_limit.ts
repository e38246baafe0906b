import process from "node:process";
import { createContext, Script } from "node:vm";
import { MAX_TIMEOUT_MS } from "../base/check.ts";
import { RUNTIME } from "../base/runtime.ts";

/** Calls `work`. On Deno, it also ends the thread if `work` has not returned within `limitMs`. */
export type TimeLimit = (limitMs: number, work: () => void) => void;

/**
 * Creates a time limit for synchronous work on this worker thread. On Deno, `terminate` waits for
 * the worker's event loop, so a thread in an endless loop would spin forever. The timeout of a `vm`
 * script does interrupt such a loop, so the work runs inside a script. Node and Bun can terminate a
 * busy thread, so there the work is simply called.
 */
export function createTimeLimit(): TimeLimit {
  if (RUNTIME !== "deno") return (_, work) => work();
  const script = new Script("work()");
  const sandbox = createContext({});
  return (limitMs, work) => {
    sandbox.work = work;
    try {
      script.runInContext(sandbox, { timeout: Math.min(Math.ceil(limitMs) + 1, MAX_TIMEOUT_MS) });
    } catch (error) {
      if ((error as { code?: string })?.code !== "ERR_SCRIPT_EXECUTION_TIMEOUT") throw error;
      process.exit(1);
    } finally {
      sandbox.work = undefined;
    }
  };
}
