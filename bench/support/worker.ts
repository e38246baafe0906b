// One half of one peer: `worker.ts <peer> <variant> [server]`. Without a server it is the server,
// and prints how to reach it. With one it answers each line of input, a load, with a result.
// Either ends when its input does.

import { linesOf } from "../../tests/support/process.ts";
import type { Peer } from "../peers/peer.ts";
import { measure } from "./load.ts";

const [name, variant, server] = Deno.args;
const peer: Peer = await import(new URL(`../peers/${name}.ts`, import.meta.url).href);
const call = server === undefined ? undefined : await peer.connect(server, variant);
console.log(call === undefined ? await peer.serve(variant) : "ready");
for await (const line of linesOf(Deno.stdin.readable)) {
  console.log(JSON.stringify(await measure(call!, JSON.parse(line))));
}
Deno.exit();
