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

// This folder implements client-side load balancing. A `PeerGroup` picks a peer for each call,
// retries the call or hedges it (sends it to a second peer as well) when that is safe, and avoids
// peers that are slow, failing or down. docs/group.md describes the behaviour.
//
// Start at `peer_group.ts`, which has the public class. Then read `group_request.ts`, which follows
// one request through its attempts, and `picker.ts`, which chooses the peer for each attempt.
// `group_feed.ts` does for a subscription what `group_request.ts` does for a request. `balancer.ts`
// holds the state that all the calls of a group share: each peer's health (`member.ts`) and each
// verb's statistics (`verb_stats.ts`).

export { PeerGroup, type PeerGroupOptions, type PeersOfName } from "./peer_group.ts";
