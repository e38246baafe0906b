import type { Endpoint } from "../base/endpoint.ts";
import type { MemberRecord } from "./record.ts";

/** How a service keeps its list: as a member, or as a follower. */
export interface Membership {
  /** The records of the members that are on the list. */
  readonly listed: ReadonlyMap<Endpoint, MemberRecord>;
  /** This service's own address, if it is a member. */
  readonly address: Endpoint | undefined;
  /** Fetches a seed's whole list. It resolves to `"self"` if the seed turns out to be this member. */
  contact(seed: Endpoint): Promise<"self" | "other">;
  /** Called once, when joining has succeeded. */
  onJoined(): void;
  /** Stops. With `announce`, a member tells the others first. It never rejects. */
  stop(announce: boolean): Promise<void>;
}
