// One half of one peer, on any runtime: `worker <module> <variant> [server]`. Without a server it
// is the server, and prints how to reach it. With one it answers each line of input, a load, with
// a result. Either ends when its input does.

import process from "node:process";
import { createInterface } from "node:readline";
import { pathToFileURL } from "node:url";
import type { Peer } from "../peers/peer.ts";
import { measure } from "./load.ts";

const [path, variant, server] = process.argv.slice(2);
const peer: Peer = await import(pathToFileURL(path).href);
const call = server === undefined ? undefined : await peer.connect(server, variant);
console.log(call === undefined ? await peer.serve(variant) : "ready");
for await (const line of createInterface({ input: process.stdin })) {
  console.log(JSON.stringify(await measure(call!, JSON.parse(line))));
}
process.exit();
