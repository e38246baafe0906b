// Three processes on loopback. The first starts the other two as servers, and sends them requests
// without opening a port of its own. Run it with any of these:
//
//   deno task demo
//   node docs/examples/demo.ts
//   bun docs/examples/demo.ts

import { spawn } from "node:child_process";
import { once } from "node:events";
import process from "node:process";
import {
  bytes,
  defineVerb,
  json,
  MessagingService,
  RequestFailure,
  RequestFailureReason,
  text,
} from "@internode/messaging";

const Vote = defineVerb({
  id: 1000,
  name: "VOTE",
  request: json<{ term: number }>(),
  response: json<boolean>(),
  priority: "urgent",
});
const Get = defineVerb({ id: 1001, name: "GET", request: text, response: text });
const Mirror = defineVerb({ id: 1002, name: "MIRROR", request: bytes, response: bytes });
const Hang = defineVerb({ id: 1003, name: "HANG", request: text, response: text, timeoutMs: 300 });

const node = new MessagingService({ port: 0 });
if (process.argv[2] === "serve") await serve();
else await ask();
await node.shutdown();

async function serve(): Promise<void> {
  node.handle(Vote, ({ term }) => term > 0);
  node.handle(Get, (key) => {
    if (key === "colour") return `blue, says process ${process.pid}`;
    throw new RequestFailure(RequestFailureReason.UNKNOWN, `there is no key "${key}"`);
  });
  node.handle(Mirror, (payload) => payload);
  node.handle(
    Hang,
    (_, { signal }) => new Promise<string>((resolve) => signal.onabort = () => resolve("late")),
  );
  await node.listen();
  console.log(node.address);
  // This process runs until its parent closes its standard input.
  await once(process.stdin.resume(), "end");
}

async function ask(): Promise<void> {
  const args = [
    ...process.versions.deno ? ["run", "--allow-net"] : [],
    import.meta.filename!,
    "serve",
  ];
  const children = [1, 2].map(() =>
    spawn(process.execPath, args, { stdio: ["pipe", "pipe", "inherit"] })
  );
  const peers = await Promise.all(children.map(async ({ stdout }) => {
    const [address] = await once(stdout, "data");
    return String(address).trim();
  }));
  console.log(`Two nodes listen on ${peers.join(" and ")}\n`);

  await show(
    "urgent",
    async () => `${(await node.fanOut(Vote, { term: 1 }, peers)).length} peers voted`,
  );
  await show("small", () => node.request(Get, "colour", peers[0]));
  await show(
    "large",
    async () =>
      `${(await node.request(Mirror, new Uint8Array(8 << 20), peers[1])).length} bytes came back`,
  );
  await show("failure", () => node.request(Get, "shape", peers[0]));
  await show("timeout", () => node.request(Hang, "", peers[1]));

  console.log("\nMessages sent on each connection:");
  for (const { peer, connections: { urgent, small, large } } of node.metrics().outbound) {
    console.log(
      `${peer}  urgent ${urgent.completed}, small ${small.completed}, large ${large.completed}`,
    );
  }
  for (const child of children) child.stdin.end();
  await Promise.all(children.map((child) => once(child, "exit")));
}

async function show(label: string, request: () => Promise<string>): Promise<void> {
  const start = performance.now();
  const outcome = await request().catch((error) =>
    error instanceof RequestFailure ? error.message : Promise.reject(error)
  );
  console.log(
    `${label.padEnd(8)}${(performance.now() - start).toFixed(0).padStart(4)} ms  ${outcome}`,
  );
}
