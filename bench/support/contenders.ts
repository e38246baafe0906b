// Starts the processes of each contender. They end when the stack is disposed, or when this process does.

import { hasJava, Jvm } from "../../tests/interop/jvm.ts";
import type { RUNTIMES } from "../../tests/runtimes/tools.ts";
import { Child, freePort, isInstalled, pathOf } from "../../tests/support/process.ts";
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
  const module = pathOf(`bench/peers/${peer}.ts`);
  return (stack) =>
    pair(stack, (args) => Child.deno("bench/support/worker.ts", [module, variant, ...args], flags));
}

/** The same on Node or Bun, as a bundle of JavaScript beside the peers' packages. */
export function on(runtime: keyof typeof RUNTIMES, peer: string, variant = ""): Contender {
  return async (stack) => {
    const { ESBUILD, must, RUNTIMES } = await import("../../tests/runtimes/tools.ts");
    const folder = pathOf("bench/peers");
    await must(folder, Deno.execPath(), "install");
    const flags = "--bundle --format=esm --platform=node --target=node22 --packages=external";
    const files: string[] = [];
    for (const [name, source] of [["worker", "../support/worker.ts"], [peer, `${peer}.ts`]]) {
      files.push(`${folder}/node_modules/bench_${name}.mjs`);
      await must(folder, ESBUILD, source, ...flags.split(" "), `--outfile=${files.at(-1)}`);
    }
    return await pair(stack, (args) => new Child(RUNTIMES[runtime], [...files, variant, ...args]));
  };
}

export const nats: Contender = async (stack) => {
  if (!await isInstalled("nats-server")) throw new Error("nats-server is not installed");
  const port = freePort();
  stack.use(
    new Child("nats-server", ["--addr", "127.0.0.1", "--port", `${port}`], { stderr: "null" }),
  );
  return await onDeno("nats", `127.0.0.1:${port}`)(stack);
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
