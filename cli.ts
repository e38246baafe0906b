/**
 * A command line for a live node: `ping`, `call`, `subscribe`, `inspect` and `load`. Run it with
 * `--help`.
 *
 * @module
 */

import { main } from "./lib/cli/main.ts";
import { runIfMain } from "./lib/cli/process.ts";

runIfMain(import.meta, main);
