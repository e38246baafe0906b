// Load at a fixed rate on virtual time, and nodes that cannot keep up with it.

import { bytes, defineVerb, type MessagingOptions, type MessagingService } from "../../mod.ts";
import { ONE, outcome, type VirtualCluster } from "./cluster.ts";
import { withProcessor } from "./processor.ts";

export const Query = defineVerb({
  id: 1100,
  name: "QUERY",
  request: bytes,
  response: bytes,
  stage: "db",
  timeoutMs: 1000,
});

export interface Ended {
  sentAt: number;
  tookMs: number;
  how: string;
}

/** Makes `perSecond` calls a second for `forMs`, whatever their answers. */
export async function offer(
  cluster: VirtualCluster,
  perSecond: number,
  forMs: number,
  call: (index: number) => Promise<unknown>,
): Promise<Ended[]> {
  const calls: Promise<Ended>[] = [];
  for (const start = cluster.now; cluster.now - start < forMs; await cluster.sleep(10)) {
    while (calls.length <= (cluster.now - start) * perSecond / 1000) {
      const at = cluster.now;
      calls.push(
        outcome(call(calls.length))
          .then((how) => ({ sentAt: at - start, tookMs: cluster.now - at, how })),
      );
    }
  }
  return Promise.all(calls);
}

export function count(ends: readonly Ended[], how: string): number {
  return ends.filter((end) => end.how === how).length;
}

/** A node with a processor of its own, on which `spend` takes time. */
export async function busyNode(cluster: VirtualCluster, options: MessagingOptions = {}) {
  const processor = withProcessor(cluster.place());
  const node = await cluster.node({ ...processor.options, ...options });
  return Object.assign(node, { spend: processor.spend });
}

/**
 * A node that can do a second of `Query` each second: four at a time in a stage, or one at a time on
 * its thread. A request's first byte is its cost in milliseconds.
 */
export async function server(
  cluster: VirtualCluster,
  place: "stage" | "thread",
  options: MessagingOptions = {},
) {
  const node = await busyNode(
    cluster,
    place === "stage" ? { stages: { db: 4 }, ...options } : options,
  );
  const runs: Uint8Array[] = [];
  node.handle(Query, (request) => {
    runs.push(request);
    if (place === "stage") return cluster.sleep(4 * request[0]).then(() => ONE);
    node.spend(request[0]);
    return ONE;
  });
  return Object.assign(node, { runs });
}

/** Asks a `server` for this much work. */
export function ask(
  from: MessagingService,
  to: MessagingService,
  costMs: number,
  timeoutMs?: number,
) {
  return from.request(Query, Uint8Array.of(costMs), to.address, { timeoutMs });
}
