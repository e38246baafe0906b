// Three processes on loopback. The first starts two nodes and asks them things, with no port open.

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

await using node = new MessagingService({ port: 0 });
if (Deno.args[0] === "serve") await serve();
else await ask();

async function serve(): Promise<void> {
  node.handle(Vote, ({ term }) => term > 0);
  node.handle(Get, (key) => {
    if (key === "colour") return `blue, says process ${Deno.pid}`;
    throw new RequestFailure(RequestFailureReason.UNKNOWN, `there is no key "${key}"`);
  });
  node.handle(Mirror, (payload) => payload);
  node.handle(
    Hang,
    (_, { signal }) => new Promise<string>((resolve) => signal.onabort = () => resolve("late")),
  );
  await node.listen();
  console.log(node.address);
  // This process lives for as long as its parent keeps its input open.
  await Deno.stdin.readable.pipeTo(new WritableStream());
}

async function ask(): Promise<void> {
  const args = ["run", "--allow-net", import.meta.filename!, "serve"];
  const children = [1, 2].map(() =>
    new Deno.Command(Deno.execPath(), { args, stdin: "piped", stdout: "piped" }).spawn()
  );
  const peers = await Promise.all(children.map(async ({ stdout }) => {
    const { value } = await stdout.getReader().read();
    return new TextDecoder().decode(value).trim();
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
  await Promise.all(children.map((child) => child.stdin.close().then(() => child.status)));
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
