/** The three connections that a node keeps to each peer. The values are those on the wire. */
export enum ConnectionType {
  /** For urgent verbs and failures, so that they never wait behind other traffic. */
  URGENT = 1,
  /** For messages of up to 65,515 bytes. */
  SMALL = 2,
  /** For messages that span frames. */
  LARGE = 3,
}

/** The lower-case name of a connection type, as in events and metrics. */
export type ConnectionName = "urgent" | "small" | "large";

/** Every connection type, in the order of its value. */
export const CONNECTION_TYPES: readonly ConnectionType[] = [
  ConnectionType.URGENT,
  ConnectionType.SMALL,
  ConnectionType.LARGE,
];

/** A message of more bytes than this, envelope included, is large. */
export const LARGE_MESSAGE_THRESHOLD = 65515;

/** The lower-case name of a connection type. */
export function connectionName(type: ConnectionType): ConnectionName {
  return (["urgent", "small", "large"] as const)[type - 1];
}
