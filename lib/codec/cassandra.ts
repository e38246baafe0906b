// Codecs for the Cassandra messages that any node may send to a Cassandra node without joining its
// cluster: ping, schema version and gossip. Gossip is a three-step exchange. SYN lists what the
// sender knows of each node. ACK returns the states of which the receiver has a newer version, and
// asks for the states of which it has an older one. ACK2 supplies the states that were asked for.

import { checkChoice, invalid } from "../base/check.ts";
import { CONNECTION_TYPES, type ConnectionType } from "../base/connection_type.ts";
import { type Endpoint, toEndpoint } from "../base/endpoint.ts";
import { fromHex, toHex } from "../base/hex.ts";
import { readAddress, writeAddress } from "./address.ts";
import type { Codec } from "./codecs.ts";
import type { DataInput } from "./data_input.ts";
import type { DataOutput } from "./data_output.ts";
import { isLegacy } from "./versions.ts";

/** A summary of how recent the sender's information about one node is. */
export interface GossipDigest {
  /** The address of the node that this digest describes. */
  readonly endpoint: Endpoint;
  /** The node's generation, a number that increases each time the node restarts. */
  readonly generation: number;
  /** The highest version of the node's state that the sender has seen in that generation. */
  readonly maxVersion: number;
}

/** The state of one node, as spread by gossip. */
export interface EndpointState {
  /** The node's generation, a number that increases each time the node restarts. */
  readonly generation: number;
  /** The version of the node's heartbeat, which increases while the node is running. */
  readonly heartbeat: number;
  /**
   * The values that the node publishes, keyed by Cassandra's `ApplicationState` name, such as `DC`.
   * A state whose name this library does not know is keyed by its number.
   */
  readonly values: Readonly<Record<string, { readonly value: string; readonly version: number }>>;
}

/** The payload of `GOSSIP_DIGEST_SYN`. With no digests, it asks for every known state. */
export interface GossipDigestSyn {
  /** Cassandra ignores the message unless this is its cluster's name. */
  readonly clusterName: string;
  /** The full class name of the cluster's partitioner. */
  readonly partitioner: string;
  /** One digest for each node that the sender knows. */
  readonly digests: readonly GossipDigest[];
}

/** The payload of `GOSSIP_DIGEST_ACK2`. */
export interface GossipDigestAck2 {
  /** The states that the receiver lacks, by node. */
  readonly states: ReadonlyMap<Endpoint, EndpointState>;
}

/** The payload of `GOSSIP_DIGEST_ACK`. */
export interface GossipDigestAck extends GossipDigestAck2 {
  /** The nodes for which the sender of the ACK wants newer state. */
  readonly digests: readonly GossipDigest[];
}

/**
 * Cassandra's default internode port. It is assumed for addresses in messaging versions before 12,
 * which have no port.
 */
const DEFAULT_STORAGE_PORT = 7000;

/** The names of Cassandra's `ApplicationState` enum. The index of each is its key on the wire. */
const APPLICATION_STATES = (
  "STATUS LOAD SCHEMA DC RACK RELEASE_VERSION REMOVAL_COORDINATOR INTERNAL_IP RPC_ADDRESS " +
  "X_11_PADDING SEVERITY NET_VERSION HOST_ID TOKENS RPC_READY INTERNAL_ADDRESS_AND_PORT " +
  "NATIVE_ADDRESS_AND_PORT STATUS_WITH_PORT SSTABLE_VERSIONS DISK_USAGE INDEX_STATUS"
).split(" ");

/** The codec for a UUID: a hyphenated hex string in the application, and 16 bytes on the wire. */
export const uuid: Codec<string> = {
  encode(value: string, out: DataOutput): void {
    if (!/^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i.test(value)) {
      invalid("The value", "a UUID", value);
    }
    out.writeBytes(fromHex(value.replaceAll("-", "")));
  },
  decode: (input: DataInput): string =>
    toHex(input.readBytes(16)).replace(/^(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-"),
};

/**
 * The codec for `PING_REQ`, whose payload says on which of its three connections (urgent, small or
 * large) the peer should reply.
 */
export const pingRequest: Codec<ConnectionType> = {
  encode: (type: ConnectionType, out: DataOutput): void =>
    out.writeByte(checkChoice("A ping's connection type", type, CONNECTION_TYPES)),
  decode: (input: DataInput): ConnectionType =>
    checkChoice("A ping's connection type", input.readByte(), CONNECTION_TYPES),
};

/** Creates the codec for a list: a 32-bit count, followed by the items. */
function listOf<T>(item: Codec<T>): Codec<readonly T[]> {
  return {
    encode(items: readonly T[], out: DataOutput): void {
      out.writeInt(items.length);
      for (const value of items) item.encode(value, out);
    },
    decode(input: DataInput): T[] {
      const count = input.readInt();
      if (count < 0 || count > input.remaining) {
        throw new RangeError(`A list of ${count} items cannot fit in ${input.remaining} bytes`);
      }
      return Array.from({ length: count }, () => item.decode(input));
    },
  };
}

const address: Codec<Endpoint> = {
  encode: (value: Endpoint, out: DataOutput): void =>
    writeAddress(out, toEndpoint(value), !isLegacy(out.version)),
  decode: (input: DataInput): Endpoint => readAddress(input, DEFAULT_STORAGE_PORT),
};

const digests = listOf<GossipDigest>({
  encode(digest: GossipDigest, out: DataOutput): void {
    address.encode(digest.endpoint, out);
    out.writeInt(digest.generation);
    out.writeInt(digest.maxVersion);
  },
  decode: (input: DataInput): GossipDigest => ({
    endpoint: address.decode(input),
    generation: input.readInt(),
    maxVersion: input.readInt(),
  }),
});

type NamedValue = [string, EndpointState["values"][string]];

const values = listOf<NamedValue>({
  encode([name, { value, version }]: NamedValue, out: DataOutput): void {
    const key = /^-?\d+$/.test(name)
      ? Number(name)
      : APPLICATION_STATES.indexOf(checkChoice("A gossip key", name, APPLICATION_STATES));
    out.writeInt(key);
    out.writeUTF(value);
    out.writeInt(version);
  },
  decode(input: DataInput): NamedValue {
    const key = input.readInt();
    const name = APPLICATION_STATES[key] ?? String(key);
    return [name, { value: input.readUTF(), version: input.readInt() }];
  },
});

const states = listOf<[Endpoint, EndpointState]>({
  encode([endpoint, state]: [Endpoint, EndpointState], out: DataOutput): void {
    address.encode(endpoint, out);
    out.writeInt(state.generation);
    out.writeInt(state.heartbeat);
    values.encode(Object.entries(state.values), out);
  },
  decode: (input: DataInput): [Endpoint, EndpointState] => [address.decode(input), {
    generation: input.readInt(),
    heartbeat: input.readInt(),
    values: Object.fromEntries(values.decode(input)),
  }],
});

/** The codec for `GOSSIP_DIGEST_SYN`, the first message of a gossip exchange. */
export const gossipDigestSyn: Codec<GossipDigestSyn> = {
  encode(syn: GossipDigestSyn, out: DataOutput): void {
    out.writeUTF(syn.clusterName);
    out.writeUTF(syn.partitioner);
    digests.encode(syn.digests, out);
  },
  decode: (input: DataInput): GossipDigestSyn => ({
    clusterName: input.readUTF(),
    partitioner: input.readUTF(),
    digests: digests.decode(input),
  }),
};

/** The codec for `GOSSIP_DIGEST_ACK2`, the third and last message of a gossip exchange. */
export const gossipDigestAck2: Codec<GossipDigestAck2> = {
  encode: (ack: GossipDigestAck2, out: DataOutput): void => states.encode([...ack.states], out),
  decode: (input: DataInput): GossipDigestAck2 => ({ states: new Map(states.decode(input)) }),
};

/** The codec for `GOSSIP_DIGEST_ACK`, the second message of a gossip exchange. */
export const gossipDigestAck: Codec<GossipDigestAck> = {
  encode(ack: GossipDigestAck, out: DataOutput): void {
    digests.encode(ack.digests, out);
    gossipDigestAck2.encode(ack, out);
  },
  decode: (input: DataInput): GossipDigestAck => ({
    digests: digests.decode(input),
    ...gossipDigestAck2.decode(input),
  }),
};
