/** The versions of Cassandra's internode protocol. Each connection negotiates one of them. */
export enum MessagingVersion {
  /** Cassandra 3.0. */
  VERSION_30 = 10,
  /** Cassandra 3.0.14 and 3.11. */
  VERSION_3014 = 11,
  /** Cassandra 4.0 and 4.1, and 5.0 in its default compatibility mode. */
  VERSION_40 = 12,
  /** Cassandra 5.0. */
  VERSION_50 = 13,
}

/** A range of messaging versions, both ends included. */
export interface VersionRange {
  /** The oldest version. */
  readonly min: number;
  /** The newest version. */
  readonly max: number;
}

/** Whether `version` is one of Cassandra 3's, which have no frames and no ports in addresses. */
export function isLegacy(version: number): boolean {
  return version < MessagingVersion.VERSION_40;
}

/** Two nodes have no messaging version in common. */
export class IncompatibleVersionError extends Error {
  override readonly name: string = "IncompatibleVersionError";

  /**
   * `theirs.min` may be absent, because a handshake does not always reveal the peer's oldest
   * version.
   */
  constructor(ours: VersionRange, theirs: Partial<VersionRange>) {
    const range = theirs.min === undefined ? "up" : theirs.min;
    super(
      `the peer speaks messaging versions ${range} to ${theirs.max} and this node accepts ` +
        `${ours.min} to ${ours.max}; see the acceptVersions option`,
    );
  }
}
