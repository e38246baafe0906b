/**
 * Cluster membership: nodes join by a seed, and each keeps a list of those that are alive.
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

export {
  type Cluster,
  type ClusterChange,
  type ClusterMember,
  type ClusterOptions,
  joinCluster,
} from "./cluster.ts";
