// Starts the processes of each contender. They end when the stack is disposed, or when this process does.

import { posix } from "node:path";
import { hasJava, Jvm } from "../../tests/interop/jvm.ts";
import { Child, freePort, isInstalled, pathOf, run } from "../../tests/support/process.ts";
import { credentials } from "../peers/deployed.ts";
import type { Load, Result } from "./load.ts";

export type Runtime = "Deno" | "Node" | "Bun";
export type Measure = (load: Load) => Promise<Result>;
export type Contender = (stack: AsyncDisposableStack, tree?: Tree) => Promise<Measure>;

/** The library of another commit, with today's benchmarks. */
export interface Tree extends AsyncDisposable {
  readonly commit: string;
  readonly folder: string;
}

/** A process that takes this much longer than its work is given up. */
const PATIENCE_MS = 20_000;

/** The unit of the times in /proc. */
const MS_PER_TICK = 10;

/** The npm packages of the peers have a configuration of their own, apart from the library's. */
const PEERS_CONFIG = ["--config", pathOf("bench/peers/deno.json")];

export async function checkOut(commit: string): Promise<Tree> {
  const folder = await Deno.makeTempDir();
  const remove = (): Promise<void> => Deno.remove(folder, { recursive: true });
  const script = `git archive --output "$2/all.tar" "$1" && tar -xf "$2/all.tar" -C "$2" &&
    cp bench/peers/*.ts "$2/bench/peers" && cp bench/support/*.ts "$2/bench/support"`;
  const { code, stderr } = await run("sh", ["-c", script, "sh", commit, folder], {
    cwd: pathOf("."),
  });
  if (code !== 0) {
    await remove();
    throw new Error(`${commit} could not be checked out: ${stderr}`);
  }
  await aliasEntryFiles(folder);
  return { commit, folder, [Symbol.asyncDispose]: remove };
}

/**
 * The benchmarks import each entry file by its path in this checkout. If the commit in `folder` has
 * that entry file at another path, this writes a module at our path that re-exports it.
 */
async function aliasEntryFiles(folder: string): Promise<void> {
  const exportsOf = async (root: string): Promise<Record<string, string>> =>
    JSON.parse(await Deno.readTextFile(`${root}/deno.json`)).exports;
  const theirs = await exportsOf(folder);
  for (const [key, ours] of Object.entries(await exportsOf(pathOf(".")))) {
    if (theirs[key] === undefined || theirs[key] === ours) continue;
    const target = posix.relative(posix.dirname(ours), theirs[key]);
    await Deno.mkdir(posix.dirname(`${folder}/${ours}`), { recursive: true });
    await Deno.writeTextFile(`${folder}/${ours}`, `export * from "./${target}";\n`);
  }
}

function fileOf(path: string, tree: Tree | undefined): string {
  return tree ? `${tree.folder}/bench/${path}` : pathOf(`bench/${path}`);
}

async function pair(
  stack: AsyncDisposableStack,
  start: (args: string[]) => Child,
): Promise<Measure> {
  const server = stack.use(start([]));
  const client = stack.use(start([await server.line(PATIENCE_MS)]));
  await client.line(PATIENCE_MS);
  return withProcessorTime([server, client], async (load) => {
    await client.tell(JSON.stringify(load));
    return JSON.parse(await client.line(load.durationMs + PATIENCE_MS));
  });
}

/** The processor time that a process has had, all its threads together. Only Linux tells it. */
function processorMs({ process: { pid } }: Child): number {
  if (Deno.build.os !== "linux") return NaN;
  const fields = Deno.readTextFileSync(`/proc/${pid}/stat`).split(") ")[1].split(" ");
  return MS_PER_TICK * (Number(fields[11]) + Number(fields[12]));
}

/** Adds the processor time of these processes to each result. */
function withProcessorTime(children: Child[], measure: Measure): Measure {
  const totalMs = (): number => children.reduce((sum, child) => sum + processorMs(child), 0);
  return async (load) => {
    const [before, began] = [totalMs(), performance.now()];
    const result = await measure(load);
    const cores = (totalMs() - before) / (performance.now() - began);
    return {
      ...result,
      processorMicros: (result.processorMicros ?? 0) + 1e6 * cores / result.rate,
    };
  };
}

/** A module of bench/peers, on Deno. */
function onDeno(peer: string, variant: string): Contender {
  const flags = ["run", "-q", "-A", ...["grpc", "nats"].includes(peer) ? PEERS_CONFIG : []];
  return (stack, tree) => {
    const files = [fileOf("support/worker.ts", tree), fileOf(`peers/${peer}.ts`, tree)];
    return pair(
      stack,
      (args) => new Child(Deno.execPath(), [...flags, ...files, variant, ...args]),
    );
  };
}

/** By their sources. */
const bundles = new Map<string, string>();

/** Makes JavaScript of a module, beside the peers' packages. */
export async function bundle(source: string): Promise<string> {
  if (bundles.has(source)) return bundles.get(source)!;
  const { ESBUILD, must } = await import("../../tests/runtimes/tools.ts");
  const folder = pathOf("bench/peers");
  if (bundles.size === 0) await must(folder, Deno.execPath(), "install");
  const flags = "--bundle --format=esm --platform=node --target=node22 --packages=external" +
    " --alias:lz4-wasm/lz4_wasm.js=lz4-wasm-nodejs";
  const file = `${folder}/node_modules/bench_${bundles.size}.mjs`;
  await must(folder, ESBUILD, source, ...flags.split(" "), `--outfile=${file}`);
  bundles.set(source, file);
  return file;
}

/** A module of bench/peers. Node and Bun are the newest, and run a bundle of it. */
export function on(runtime: Runtime, peer: string, variant = ""): Contender {
  if (runtime === "Deno") return onDeno(peer, variant);
  return async (stack, tree) => {
    const { RUNTIMES } = await import("../../tests/runtimes/tools.ts");
    const files = [
      await bundle(fileOf("support/worker.ts", tree)),
      await bundle(fileOf(`peers/${peer}.ts`, tree)),
    ];
    return await pair(
      stack,
      (args) =>
        new Child(RUNTIMES[runtime === "Bun" ? runtime : "the newest Node"], [
          ...files,
          variant,
          ...args,
        ]),
    );
  };
}

/** As deployed, the broker asks each client for its certificate. `start` starts its clients. */
export const nats =
  (variant = "", start = onDeno.bind(null, "nats")): Contender => async (stack) => {
    if (!await isInstalled("nats-server")) throw new Error("nats-server is not installed");
    const port = freePort();
    const flags = ["--addr", "127.0.0.1", "--port", `${port}`];
    const tls = variant === "deployed" ? credentials() : undefined;
    if (tls !== undefined) {
      const folder = await Deno.makeTempDir();
      stack.defer(() => Deno.remove(folder, { recursive: true }));
      flags.push("--tls", "--tlsverify");
      for (const [name, pem] of Object.entries({ cert: tls.cert, key: tls.key, cacert: tls.ca })) {
        await Deno.writeTextFile(`${folder}/${name}`, pem);
        flags.push(`--tls${name}`, `${folder}/${name}`);
      }
    }
    const broker = stack.use(new Child("nats-server", flags, { stderr: "null" }));
    const setup = { servers: `127.0.0.1:${port}`, tls, variant };
    return withProcessorTime([broker], await start(JSON.stringify(setup))(stack));
  };

/** Its handlers and callbacks run on the network threads, which is faster than on their stages. */
export const cassandra: Contender = async (stack) => {
  if (!await hasJava()) throw new Error("a JDK and Maven are not installed");
  const client = stack.use(await Jvm.harness({ tuned: true }));
  const server = stack.use(await Jvm.harness({ tuned: true }));
  for (const [from, to] of [[client, server], [server, client]]) {
    await from.do("route", { peer: to.address, framing: "crc" });
    await from.do("inline");
  }
  const measure: Measure = (load) => client.do("load", { peer: server.address, ...load });
  // The JVM's compiler needs longer than the warm-up that all contenders get.
  await measure({ size: 128, inFlight: 256, durationMs: 15_000 });
  return measure;
};
