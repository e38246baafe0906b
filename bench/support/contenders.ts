// Starts the processes of each contender. They end when the stack is disposed, or when this process does.

import { hasJava, Jvm } from "../../tests/interop/jvm.ts";
import { Child, freePort, isInstalled, pathOf, run } from "../../tests/support/process.ts";
import type { Load, Result } from "./load.ts";

export type Measure = (load: Load) => Promise<Result>;
export type Contender = (stack: AsyncDisposableStack) => Promise<Measure>;

/** The npm packages of the peers have a configuration of their own, apart from the library's. */
const PEERS_CONFIG = ["--config", pathOf("bench/peers/deno.json")];

async function pair(
  stack: AsyncDisposableStack,
  start: (args: string[]) => Child,
): Promise<Measure> {
  const server = stack.use(start([]));
  const client = stack.use(start([await server.line()]));
  await client.line();
  return async (load) => JSON.parse(await client.ask(JSON.stringify(load)));
}

/** A module of bench/peers, on Deno. */
export function onDeno(peer: string, variant = ""): Contender {
  const flags = ["grpc", "nats"].includes(peer) ? ["-A", ...PEERS_CONFIG] : ["-A"];
  return (stack) =>
    pair(stack, (args) => Child.deno("bench/support/worker.ts", [peer, variant, ...args], flags));
}

export const nats: Contender = async (stack) => {
  if (!await isInstalled("nats-server")) throw new Error("nats-server is not installed");
  const port = freePort();
  stack.use(
    new Child("nats-server", ["--addr", "127.0.0.1", "--port", `${port}`], { stderr: "null" }),
  );
  return await onDeno("nats", `127.0.0.1:${port}`)(stack);
};

export const zeromq: Contender = async (stack) => {
  if (!await isInstalled("node")) throw new Error("Node is not installed");
  const script = pathOf("bench/peers/node_modules/zeromq_worker.mjs");
  const source = pathOf("bench/peers/zeromq_worker.ts");
  for (
    const args of [["install"], ["bundle", "--external", "zeromq", "--output", script, source]]
  ) {
    const { code, stderr } = await run(Deno.execPath(), args, { cwd: pathOf("bench/peers") });
    if (code !== 0) throw new Error(stderr);
  }
  return await pair(stack, (args) => new Child("node", [script, ...args]));
};

/** With `inline`, handlers and callbacks run on the network threads, and not on their stages. */
export const cassandra = (inline: boolean): Contender => async (stack) => {
  if (!await hasJava()) throw new Error("a JDK and Maven are not installed");
  const client = stack.use(await Jvm.harness({ tuned: true }));
  const server = stack.use(await Jvm.harness({ tuned: true }));
  for (const [from, to] of [[client, server], [server, client]]) {
    await from.do("route", { peer: to.address, framing: "crc" });
    if (inline) await from.do("inline");
  }
  const measure: Measure = (load) => client.do("load", { peer: server.address, ...load });
  // The JVM's compiler needs longer than the warm-up that all contenders get.
  await measure({ size: 128, inFlight: 256, durationMs: 15_000 });
  return measure;
};
