// The worker of support/worker.ts for Node, since zeromq's addon does not run under Deno.

import process from "node:process";
import { createInterface } from "node:readline";
import { measure } from "../support/load.ts";
import { connect, serve } from "./zeromq.ts";

const server = process.argv[2];
const call = server === undefined ? undefined : await connect(server);
console.log(call === undefined ? await serve() : "ready");
for await (const line of createInterface({ input: process.stdin })) {
  console.log(JSON.stringify(await measure(call!, JSON.parse(line))));
}
process.exit();
