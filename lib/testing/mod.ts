/**
 * An in-memory network and a virtual clock, for testing a whole cluster in one process. They open
 * no sockets, so on Deno they need no permission flags such as `--allow-net`. A seed decides every
 * delay and fault, so a run can be replayed exactly.
 *
 * ```ts
 * import { MessagingService, Verb } from "@internode/messaging";
 * import { MemoryNetwork } from "@internode/messaging/testing";
 *
 * const network = new MemoryNetwork({ seed: 7, delayMs: 40 });
 * await network.clock.run(async () => {
 *   await using a = new MessagingService(network.host("10.0.0.1"));
 *   await using b = new MessagingService(network.host("10.0.0.2"));
 *   await Promise.all([a.listen(), b.listen()]);
 *   await a.request(Verb.ECHO_REQ, undefined, b.address);
 * });
 * ```
 *
 * @module
 */

// This folder replaces the three things that a service takes from its platform: the transport, the
// clock and the random numbers. The project's own simulations use it too. Start at
// `memory_network.ts`, which gives each simulated host its options and injects the faults.
// `pipe.ts` carries one direction of a connection, and `virtual_clock.ts` runs the timers in order
// without waiting for them. The clock uses `real_work.ts` to notice when the code under test waits
// for a real timer or real I/O.

export {
  type Faults,
  type MemoryConnection,
  MemoryNetwork,
  type MemoryNetworkOptions,
  type PartitionOptions,
} from "./memory_network.ts";
export { seededRandom } from "./random.ts";
export { VirtualClock } from "./virtual_clock.ts";
