/**
 * A command line for a live node: `ping`, `call`, `subscribe`, `inspect` and `load`. Run it with
 * `--help`.
 *
 * @module
 */

import { main } from "./main.ts";
import { runIfMain } from "./process.ts";

runIfMain(import.meta, main);
