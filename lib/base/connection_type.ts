/**
 * The three connections that a node keeps to each peer, so that one kind of traffic does not delay
 * another. The numeric values are those that the handshake sends.
 */
export enum ConnectionType {
  /** Carries urgent verbs and failure replies, so that they never wait behind other traffic. */
  URGENT = 1,
  /** Carries messages of up to 65,515 bytes. */
  SMALL = 2,
  /** Carries messages of more than 65,515 bytes, which are split across several frames. */
  LARGE = 3,
}

/** The lower-case name of a connection type, as it appears in events and metrics. */
export type ConnectionName = "urgent" | "small" | "large";

/** Every connection type, in numeric order. */
export const CONNECTION_TYPES: readonly ConnectionType[] = [
  ConnectionType.URGENT,
  ConnectionType.SMALL,
  ConnectionType.LARGE,
];

/**
 * A message of more bytes than this, including its envelope (the fields that precede the payload),
 * takes the large connection by default.
 */
export const LARGE_MESSAGE_THRESHOLD = 65515;

/** Returns the name by which events and metrics refer to a connection type. */
export function connectionName(type: ConnectionType): ConnectionName {
  return (["urgent", "small", "large"] as const)[type - 1];
}
