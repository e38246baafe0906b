// Fills a stuck node's permits with JSON, on each runtime, and reads its resident size.

import { defineVerb, json, MessagingService, none, text } from "../../mod.ts";
import { RUNTIMES } from "../../tests/runtimes/tools.ts";
import { Child, pathOf } from "../../tests/support/process.ts";
import { bundle } from "./contenders.ts";

/** What the node says of itself, in bytes. */
export interface Held {
  peak: number;
  permits: number;
  heap: number;
}

/** The sender writes its JSON once, as text. */
const Stuck = defineVerb({ id: 1000, name: "STUCK", request: text, timeoutMs: 600_000 });
const Memory = defineVerb({
  id: 1001,
  name: "MEMORY",
  request: none,
  response: json<Held>(),
  priority: "urgent",
});

/** Enough peers to use up the global reserve. */
const PEERS = 5;

const SOURCE = pathOf("bench/support/heap_node.ts");
const SMALL_HEAP = "--max-old-space-size=256";
const deno = (...flags: string[]) => () =>
  Promise.resolve(new Child(Deno.execPath(), ["run", "-q", "-A", ...flags, SOURCE]));
const other = (runtime: keyof typeof RUNTIMES, ...flags: string[]) => async () =>
  new Child(RUNTIMES[runtime], [...flags, await bundle(SOURCE)]);

export const NODES: Record<string, () => Promise<Child>> = {
  "Deno": deno(),
  "Deno, a heap of 256 MiB": deno(`--v8-flags=${SMALL_HEAP}`),
  "Node": other("the newest Node"),
  "Node, a heap of 256 MiB": other("the newest Node", SMALL_HEAP),
  "Bun": other("Bun"),
};

/** Sends lists of small records, of about `size` bytes, until the node has stopped reading them. */
export async function fill(start: () => Promise<Child>, size: number): Promise<Held> {
  await using child = await start();
  await using stack = new AsyncDisposableStack();
  const to = await child.line();
  const records = Array.from(
    { length: Math.ceil(size / 25) },
    (_, i) => ({ id: 1000 + i % 9000, tags: ["a"] }),
  );
  const payload = JSON.stringify(records);
  const peers = Array.from({ length: PEERS }, () => new MessagingService());
  for (const peer of peers) stack.defer(() => peer.shutdown({ graceful: false }));
  const ask = (): Promise<Held> => peers[0].request(Memory, undefined, to);
  const stop = new AbortController();
  const floods = peers.map(async (peer) => {
    for (let sent = 0; !stop.signal.aborted; sent++) {
      if (sent % 64 === 0 || size > 16_384) {
        await peer.ready(to, { signal: stop.signal, connection: size > 65_000 ? 3 : 2 });
      }
      peer.notify(Stuck, payload, to);
    }
  });
  let held = await ask();
  for (let before = -1; held.permits !== before; held = await ask()) {
    before = held.permits;
    await peers[0].sleep(1000);
  }
  stop.abort();
  await Promise.allSettled(floods);
  return held;
}
