/**
 * Calls to whichever of several peers can answer, with safe retries.
 *
 * ```ts
 * import { MessagingService, Verb } from "@internode/messaging";
 * import { PeerGroup } from "@internode/messaging/group";
 *
 * await using client = new MessagingService();
 * using replicas = new PeerGroup(client, ["db1:7000", "db2:7000", "db3:7000"]);
 * await replicas.request(Verb.ECHO_REQ, undefined);
 * ```
 *
 * @module
 */

export { PeerGroup, type PeerGroupOptions, type PeersOfName } from "./peer_group.ts";
