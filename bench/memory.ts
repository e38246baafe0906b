// deno task bench:memory
//
// Resident memory under overload, along a long stream, and at rest. Each node is a process of its
// own, with the default limits. It exits 1 if a bound is passed.

import { Child } from "../tests/support/process.ts";
import { fill, NODES } from "./support/heap.ts";

const MiB = 2 ** 20;
/** What one peer's small and large connections may hold in one direction. */
const LIMITS_MiB = 4 + 4 + 128;

class Node implements AsyncDisposable {
  readonly #child = Child.deno("bench/support/memory_node.ts", [], [
    "-A",
    "--v8-flags=--expose-gc",
  ]);

  async do(action: string, ...args: unknown[]) {
    return JSON.parse(await this.#child.ask(JSON.stringify([action, ...args])));
  }

  [Symbol.asyncDispose]() {
    return this.#child[Symbol.asyncDispose]();
  }
}

function report(what: string, value: number, bound: number, unit: string) {
  console.log(
    `${what}: ${value.toFixed(1)} ${unit} (bound ${bound})${value > bound ? " FAILED" : ""}`,
  );
  if (!(value <= bound)) Deno.exitCode = 1;
}

for (const size of [128, 16 * 1024, MiB]) {
  await using sender = new Node();
  await using stuck = new Node();
  const to = await stuck.do("address");
  for (const factor of [10, 100]) {
    const { failed, answered } = await sender.do("flood", to, size, factor * LIMITS_MiB * MiB);
    for (const [name, node] of Object.entries({ sender, "stuck peer": stuck })) {
      report(
        `${size} B messages, ${factor} times the limits, peak of the ${name}`,
        await node.do("peak") / MiB,
        1.5 * LIMITS_MiB + 100,
        "MiB",
      );
    }
    report(
      `  urgent requests that failed, beside ${answered} answered`,
      answered > 0 ? failed : Infinity,
      0,
      "",
    );
  }
}

// The bound is the formula of docs/flow-control.md, for one stuck verb.
for (const [name, start] of Object.entries(NODES)) {
  for (const size of [25, 16 * 1024, MiB]) {
    const { peak, permits, heap } = await fill(start, size);
    const bound = 150 * MiB + 1.5 * permits + 6 * Math.min(permits, heap / 20);
    report(
      `${name}, stuck on JSON of ${size} B with ${Math.round(permits / MiB)} MiB of permits, peak`,
      peak / MiB,
      Math.round(bound / MiB),
      "MiB",
    );
  }
}

{
  await using writer = new Node();
  await using reader = new Node();
  const ends = Object.entries({ writer, reader });
  const before = await Promise.all(ends.map(([, node]) => node.do("peak")));
  await writer.do("upload", await reader.do("address"), 4096 * MiB);
  for (const [i, [name, node]] of ends.entries()) {
    report(
      `a 4 GiB stream to a slow reader, growth of the ${name}`,
      (await node.do("peak") - before[i]) / MiB,
      100,
      "MiB",
    );
  }
}

{
  await using node = new Node();
  await using visitors = new Node();
  const to = await node.do("address");
  // The first peers fill the shared pools, which belong to no connection.
  await visitors.do("visit", to, 5);
  const before = await node.do("buffers");
  await visitors.do("visit", to, 50);
  report(
    "the buffers of one end of an idle connection",
    (await node.do("buffers") - before) / (50 * 3) / 1024,
    32,
    "KiB",
  );
}

{
  await using node = new Node();
  await using subscriber = new Node();
  const before = await node.do("resident");
  const feeds = await subscriber.do("watch", await node.do("address"), 4000);
  const each = (await node.do("resident") - before) / feeds / 1024;
  report(`${feeds} idle feeds, growth of their node for each`, each, 20, "KiB");
}
