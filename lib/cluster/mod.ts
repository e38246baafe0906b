/**
 * Cluster membership: a node joins by contacting a seed, which is a member whose address it knows.
 * Each member then keeps a list of the members that are alive.
 *
 * ```ts
 * import { MessagingService } from "@internode/messaging";
 * import { joinCluster } from "@internode/messaging/cluster";
 *
 * await using service = new MessagingService({ hostname: "10.0.0.5" });
 * await service.listen();
 * const cluster = await joinCluster(service, { seeds: ["10.0.0.1:7000"], meta: { zone: "a" } });
 * cluster.on("change", () => console.log(cluster.members));
 * ```
 *
 * @module
 */

// This folder implements gossip-based membership on top of a `MessagingService`, so that each node
// has an eventually consistent list of the members that are alive. Each member keeps a table with a
// record for every member, exchanges changes with a few neighbors, and probes those neighbors for
// failure. The protocol is a variant of SWIM, which docs/cluster.md describes.
//
// Start at `cluster.ts`, which has the public interface. Then read `gossiper.ts` for what a member
// does, `neighbor.ts` for the probes, `table.ts` for how records are merged, and `protocol.ts` for
// the messages. `follower.ts` serves a node that does not listen, and only copies one member's
// list.

export {
  type Cluster,
  type ClusterChange,
  type ClusterMember,
  type ClusterOptions,
  joinCluster,
} from "./cluster.ts";
