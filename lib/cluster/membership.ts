import type { Endpoint } from "../base/endpoint.ts";
import type { MemberRecord } from "./record.ts";

/**
 * What a seed that has answered turns out to be.
 *
 * - `self`: this member.
 * - `joined`: a member of a cluster.
 * - `joining`: a node that is still asking its own seeds, so that its list may lack most members.
 */
export type SeedState = "self" | "joined" | "joining";

/** How a service keeps its list: as a member, or as a follower. */
export interface Membership {
  /** The records of the members that are on the list. */
  readonly listed: ReadonlyMap<Endpoint, MemberRecord>;
  /** This service's own address, if it is a member. */
  readonly address: Endpoint | undefined;
  /** Fetches a seed's whole list. */
  contact(seed: Endpoint): Promise<SeedState>;
  /** Called once, when joining has succeeded. */
  onJoined(): void;
  /** Stops. With `announce`, a member tells the others first. It never rejects. */
  stop(announce: boolean): Promise<void>;
}
