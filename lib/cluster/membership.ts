import type { Endpoint } from "../base/endpoint.ts";
import type { MemberRecord } from "./record.ts";

/**
 * What a seed that has answered turns out to be.
 *
 * - `self`: this node itself.
 * - `joined`: a member of a cluster.
 * - `joining`: a node that is still contacting its own seeds, so its list may lack most members.
 */
export type SeedState = "self" | "joined" | "joining";

/** Keeps a service's member list up to date. It is implemented by `Gossiper` and `Follower`. */
export interface Membership {
  /** The records of the members that are on the list. */
  readonly listed: ReadonlyMap<Endpoint, MemberRecord>;
  /** This service's own address, if it is a member. */
  readonly address: Endpoint | undefined;
  /**
   * Fetches a seed's whole member list into `listed`, and resolves to what the seed turned out to
   * be. Rejects if the list could not be fetched.
   */
  contact(seed: Endpoint): Promise<SeedState>;
  /** Called once, when joining has succeeded. */
  onJoined(): void;
  /**
   * Stops all activity. With `announce`, a member tells others that it is leaving. Never rejects.
   */
  stop(announce: boolean): Promise<void>;
}
