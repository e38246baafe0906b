// Worker threads on virtual time. Each runs the library's real code for a thread, on a processor of its own.

import type { Clock, MessagingService } from "../../mod.ts";
import type { WorkersOptions, WorkerStage } from "../../lib/workers/mod.ts";
import type { Platform } from "../../lib/workers/platform.ts";
import type { PortBatch } from "../../lib/workers/protocol.ts";
import { createServer } from "../../lib/workers/serve.ts";
import { startWorkersOn } from "../../lib/workers/start.ts";
import type { VirtualCluster } from "./cluster.ts";
import { withProcessor } from "./processor.ts";

/** How long a message takes from one thread to another. */
const HOP_MS = 0.05;

/** `register` stands for the module. It gets its thread's clock, and a way to keep that thread. */
export function startVirtualWorkers(
  cluster: VirtualCluster,
  node: MessagingService,
  options: WorkersOptions,
  register: (stage: WorkerStage, clock: Clock, spend: (ms: number) => void) => void,
) {
  const shared = cluster.network.clock;
  const platform: Platform = {
    clock: shared,
    spawn(_, setup, { onMessage }) {
      const { options: { clock }, spend } = withProcessor(cluster.place());
      let alive = true;
      const after = (ms: number, work: () => void) =>
        void shared.schedule(ms, () => alive && work());
      const postMessage = (message: unknown) =>
        after(clock.now() - shared.now() + HOP_MS, () => onMessage(message as PortBatch));
      const server = createServer({ postMessage }, setup, clock);
      register(server.stage, clock, spend);
      server.announce();
      return {
        // A busy thread takes a message only after the work that was due before it.
        postMessage: (batch) =>
          void clock.schedule(
            shared.now() + HOP_MS - clock.now(),
            () => alive && server.take(batch as PortBatch),
          ),
        receive: () => undefined,
        terminate: () => Promise.resolve(alive = false),
      };
    },
  };
  return startWorkersOn(platform, node, "virtual:worker", options);
}
