/**
 * Client-side load balancing: a group sends each call to one of several equivalent peers, and
 * retries it on another peer when that is safe.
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

// This folder is client-side load balancing: it picks a peer for each call, retries and hedges when
// that is safe, and avoids peers that fail or are slow. Start at `peer_group.ts`, which has the
// public class. Then read `group_request.ts`, which follows one call through its attempts, and
// `picker.ts`, which chooses the peer for each attempt. `balancer.ts` holds the state that all the
// calls of a group share.

export { PeerGroup, type PeerGroupOptions, type PeersOfName } from "./peer_group.ts";
