// deno task bench:feeds [--against <commit>]
//
// Many feeds under mutual TLS: how long they take to open, and what an idle one costs its node. The
// node and its clients are two processes. `--against` also times the opening on that commit. It
// exits 1 if a bound is passed.

import { parseArgs } from "node:util";
import { Child, pathOf } from "../tests/support/process.ts";
import { credentials } from "./peers/deployed.ts";
import { checkOut } from "./support/contenders.ts";

const KiB = 1024;
const tls = credentials();
const { values } = parseArgs({ args: Deno.args, options: { against: { type: "string" } } });

class Service implements AsyncDisposable {
  readonly #child: Child;

  constructor(root: string) {
    const flags = ["run", "-q", "-A", "--v8-flags=--expose-gc"];
    this.#child = new Child(Deno.execPath(), [...flags, `${root}/bench/support/feeds_node.ts`]);
  }

  async do(action: string, ...args: unknown[]) {
    return JSON.parse(await this.#child.ask(JSON.stringify([action, ...args])));
  }

  [Symbol.asyncDispose]() {
    return this.#child[Symbol.asyncDispose]();
  }
}

/** Opens feeds between two new processes. The sizes are the node's growth for each feed, in KiB. */
async function measure(root: string, clients: number, feedsEach: number) {
  await using node = new Service(root);
  await using subscriber = new Service(root);
  const feeds = clients * feedsEach;
  const to = await node.do("serve", tls, feeds + 1);
  // The first feed loads the code and the certificates, which belong to no feed.
  await subscriber.do("watch", tls, to, 1, 1);
  const before = await node.do("memory");
  const ms: number = await subscriber.do("watch", tls, to, clients, feedsEach);
  const after = await node.do("memory");
  const [live, resident] = ["live", "resident"].map((key) =>
    (after[key] - before[key]) / feeds / KiB
  );
  return { ms, live, resident, missing: feeds + 1 - await node.do("openFeeds") };
}

function report(what: string, value: number, unit: string, bound: number = Infinity) {
  const verdict = bound === Infinity ? "" : ` (bound ${bound})${value > bound ? " FAILED" : ""}`;
  console.log(`${what}: ${Number(value.toPrecision(3))}${unit}${verdict}`);
  if (!(value <= bound)) Deno.exitCode = 1;
}

async function reportOn(clients: number, feedsEach: number): Promise<number> {
  const { ms, live, resident, missing } = await measure(pathOf("."), clients, feedsEach);
  report(`${clients * feedsEach} feeds of ${clients} client(s), time to open`, ms, " ms");
  report("  feeds that are not open afterwards", missing, "", 0);
  report("  an idle feed with its handler, heap and buffers of its node", live, " KiB", 4);
  report("  the same in resident memory, with what the collector keeps spare", resident, " KiB");
  return ms;
}

const ms = await reportOn(1, 3000);
if (values.against !== undefined) {
  await using tree = await checkOut(values.against);
  const theirs = await measure(tree.folder, 1, 3000);
  report(`  time to open on ${tree.commit}`, theirs.ms, " ms");
  report(`  an idle feed on ${tree.commit}, heap and buffers`, theirs.live, " KiB");
  report(`  an idle feed on ${tree.commit}, resident memory`, theirs.resident, " KiB");
  report(`  time to open, as a share of that on ${tree.commit}`, ms / theirs.ms, "");
}
await reportOn(100, 500);
