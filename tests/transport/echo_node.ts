// A node that prints its address, and then a line if it cannot accept. It ends with its input.

import { closeSync, openSync } from "node:fs";
import { devNull } from "node:os";
import process from "node:process";
import { MessagingService } from "../../mod.ts";
import { Urgent } from "../support/cluster.ts";
import { ON_DENO } from "../support/test.ts";

const tls = process.argv[2] === undefined ? undefined : JSON.parse(process.argv[2]);
const node = new MessagingService({ port: 0, tls, timeouts: { handshakeMs: 60_000 } });
node.handle(Urgent, (said) => said);
node.on("acceptError", ({ error }) => console.log(error.message));
await node.listen();
// Node and Bun do not report a failed accept, so look for its cause.
if (!ON_DENO) {
  // Synchronously, or an accept could fail for the descriptor that this holds, and leave it free.
  setInterval(() => {
    try {
      closeSync(openSync(devNull, "r"));
    } catch (error) {
      console.log((error as Error).message);
    }
  }, 20);
}
process.stdin.on("end", () => process.exit()).resume();
// Deno itself panics if it has no free file descriptor half a second after it starts.
setTimeout(() => console.log(node.address), 1500);
