/**
 * The command `internode`, which talks to a running node. Its subcommands are `ping`, `call`,
 * `subscribe`, `inspect` and `load`. Run it with `--help` for their flags.
 *
 * @module
 */

// This folder is the `internode` command. It is an ordinary client of the library: it starts a
// short-lived node, makes its calls to one peer, and prints the result. Start at `main.ts`, which
// parses the flags with `arguments.ts`, starts the node in `client.ts` and runs one command. Each
// command has a file of its own name. The build copies this file to `cli.js` in the npm package.

import { main } from "./main.ts";
import { runIfMain } from "./process.ts";

runIfMain(import.meta, main);
