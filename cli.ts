/**
 * A command line for a live node: `ping`, `call`, `inspect` and `load`. Run it with `--help`.
 *
 * @module
 */

import { main } from "./lib/cli/main.ts";

if (import.meta.main) Deno.exit(await main(Deno.args));
