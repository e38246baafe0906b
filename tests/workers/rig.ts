import assert from "node:assert/strict";
import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { setEnvironmentData } from "node:worker_threads";
import type { MessagingOptions, RequestOptions } from "../../mod.ts";
import { startWorkers, type WorkersOptions } from "../../lib/workers/mod.ts";
import type { Cluster } from "../support/cluster.ts";
import { type Command, Do } from "./verbs.ts";

export const WORKER = new URL("./worker.ts", import.meta.url);

export async function until(done: () => unknown) {
  for (const end = Date.now() + 20_000; !done(); await sleep(2)) {
    assert(Date.now() < end, `It never came true: ${done}`);
  }
}

/** Files, through which a test and a thread that is busy can still tell each other things. */
export function filesOf(cluster: Cluster) {
  const folder = mkdtempSync(`${tmpdir()}/workers-`);
  const path = (name: string) => `${folder}/${name}`;
  const has = (name: string) => existsSync(path(name));
  const read = (name: string) => has(name) ? readFileSync(path(name), "utf8") : "";
  setEnvironmentData("WORKER_FAULT", path("fault"));
  cluster.defer(() => rmSync(folder, { recursive: true, maxRetries: 3 }));
  return {
    path,
    has,
    read,
    write: (name: string, text = "") => writeFileSync(path(name), text),
    /** Resolves once the thread that was adding to a file has stopped. */
    stilled() {
      let [last, since] = ["", Date.now()];
      return until(() => {
        if (last !== (last = read("beat"))) since = Date.now();
        return last !== "" && Date.now() - since > 300;
      });
    },
  };
}

/** A caller, and a node with workers. */
export async function rig(
  cluster: Cluster,
  options: WorkersOptions = {},
  nodeOptions: MessagingOptions = {},
) {
  const [a, b] = [await cluster.node(), await cluster.node(nodeOptions)];
  cluster.defer(() => workers.close());
  const files = filesOf(cluster);
  const workers = await startWorkers(b, WORKER, { threads: 1, ...options });
  const command = (act: string, name = act): Command => ({
    act,
    mark: files.path(name),
    gate: files.path(`${name} gate`),
  });
  const ask = (act: string, options?: RequestOptions, name?: string) =>
    a.request(Do, command(act, name), b.address, options);
  return {
    a,
    b,
    workers,
    files,
    command,
    ask,
    /** Resolves when the handler has begun. */
    async begin(act: string, options?: RequestOptions, name = act) {
      const reply = ask(act, options, name);
      reply.catch(() => {});
      await until(() => files.has(name));
      return { reply, release: () => files.write(`${name} gate`) };
    },
    stage: () => b.metrics().stages.find(({ name }) => name === workers.stage)!,
    errors: () => b.seen.handlerError.map(({ error }) => error as Error & { cause: Error }),
  };
}
