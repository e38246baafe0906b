// The payloads with which any node can question a Cassandra node.

import { checkChoice, invalid } from "../base/check.ts";
import { CONNECTION_TYPES, type ConnectionType } from "../base/connection_type.ts";
import { type Endpoint, toEndpoint } from "../base/endpoint.ts";
import { fromHex, toHex } from "../base/hex.ts";
import { readAddress, writeAddress } from "./address.ts";
import type { Codec } from "./codecs.ts";
import type { DataInput } from "./data_input.ts";
import type { DataOutput } from "./data_output.ts";
import { isLegacy } from "./versions.ts";

/** How much of one node's state a gossiper has seen. */
export interface GossipDigest {
  /** The node. */
  readonly endpoint: Endpoint;
  /** Which start of that node this is. */
  readonly generation: number;
  /** The newest version seen in that generation. */
  readonly maxVersion: number;
}

/** What gossip holds about one node. */
export interface EndpointState {
  /** Which start of that node this is. */
  readonly generation: number;
  /** The version of its heartbeat. */
  readonly heartbeat: number;
  /** Values by Cassandra's `ApplicationState` name, such as `DC`; by number if it is unknown. */
  readonly values: Readonly<Record<string, { readonly value: string; readonly version: number }>>;
}

/** The payload of `GOSSIP_DIGEST_SYN`. With no digests, it asks for every known state. */
export interface GossipDigestSyn {
  /** Cassandra ignores the message unless this is its cluster's name. */
  readonly clusterName: string;
  /** The full class name of the cluster's partitioner. */
  readonly partitioner: string;
  /** What the sender has seen. */
  readonly digests: readonly GossipDigest[];
}

/** The payload of `GOSSIP_DIGEST_ACK2`. */
export interface GossipDigestAck2 {
  /** The states that the receiver lacks, by node. */
  readonly states: ReadonlyMap<Endpoint, EndpointState>;
}

/** The payload of `GOSSIP_DIGEST_ACK`. */
export interface GossipDigestAck extends GossipDigestAck2 {
  /** The states that the sender asks for. */
  readonly digests: readonly GossipDigest[];
}

/** Stands in for the port that addresses lack before version 12. */
const DEFAULT_STORAGE_PORT = 7000;

const APPLICATION_STATES = (
  "STATUS LOAD SCHEMA DC RACK RELEASE_VERSION REMOVAL_COORDINATOR INTERNAL_IP RPC_ADDRESS " +
  "X_11_PADDING SEVERITY NET_VERSION HOST_ID TOKENS RPC_READY INTERNAL_ADDRESS_AND_PORT " +
  "NATIVE_ADDRESS_AND_PORT STATUS_WITH_PORT SSTABLE_VERSIONS DISK_USAGE INDEX_STATUS"
).split(" ");

/** A UUID as its usual text. */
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

/** The payload of `PING_REQ`: the connection to answer on. */
export const pingRequest: Codec<ConnectionType> = {
  encode: (type: ConnectionType, out: DataOutput): void =>
    out.writeByte(checkChoice("A ping's connection type", type, CONNECTION_TYPES)),
  decode: (input: DataInput): ConnectionType =>
    checkChoice("A ping's connection type", input.readByte(), CONNECTION_TYPES),
};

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

/** The payload of `GOSSIP_DIGEST_SYN`. */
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

/** The payload of `GOSSIP_DIGEST_ACK2`. */
export const gossipDigestAck2: Codec<GossipDigestAck2> = {
  encode: (ack: GossipDigestAck2, out: DataOutput): void => states.encode([...ack.states], out),
  decode: (input: DataInput): GossipDigestAck2 => ({ states: new Map(states.decode(input)) }),
};

/** The payload of `GOSSIP_DIGEST_ACK`. */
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
