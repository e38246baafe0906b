// Run with a small heap. It prints how greedy requests end, and the type of each next reply.

import { MessagingService } from "../../mod.ts";
import { startWorkers } from "../../lib/workers/mod.ts";
import { Do } from "./verbs.ts";

const node = new MessagingService({ port: 0 });
node.on("handlerError", () => {});
await startWorkers(node, new URL("./worker.ts", import.meta.url), { threads: 1 });
await node.listen();
const ask = (act: string) => node.request(Do, { act }, node.address, { timeoutMs: 20_000 });
for (const act of ["grow", "growLater"]) {
  console.log(await ask(act).catch((error) => error.reason), typeof await ask("id"));
}
await node.shutdown();
