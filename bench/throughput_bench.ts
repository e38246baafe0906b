// Echoes between this process and another, beside the same over Deno's WebSocket.

import { Child, pathOf } from "../tests/support/process.ts";
import * as internode from "./peers/internode.ts";
import * as websocket from "./peers/websocket.ts";
import { payloadsFor, saturate } from "./support/load.ts";

const LOADS = [
  { group: "50,000 requests of 128 B, 256 in flight", size: 128, inFlight: 256, count: 50_000 },
  { group: "1,000 requests of 128 B, one in flight", size: 128, inFlight: 1, count: 1000 },
  { group: "100 requests of 1 MiB, 4 in flight", size: 2 ** 20, inFlight: 4, count: 100 },
];

for (const [name, peer] of Object.entries({ internode, websocket })) {
  // The server ends when its input does, which is when this process ends.
  const server = Child.deno("bench/support/worker.ts", [pathOf(`bench/peers/${name}.ts`), ""]);
  server.process.unref();
  const call = await peer.connect(await server.line(), "");
  for (const { group, count, ...load } of LOADS) {
    const payloads = payloadsFor(load);
    Deno.bench(name, { group, baseline: name === "internode", warmup: 8, n: 25 }, async () => {
      let left = count;
      await saturate(call, payloads, () => left-- > 0);
    });
  }
}
