// The public interface of cluster membership: `joinCluster`, and the `Cluster` that it returns.
// `joinCluster` starts a `Gossiper` for a service that listens, and a `Follower` for a service that
// does not. `mod.ts` introduces the folder.

import { Buffer } from "node:buffer";
import { checkChoice, checkKeys, invalid } from "../base/check.ts";
import { type Endpoint, type EndpointLike, isWildcard } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import { PeerGroup } from "../group/peer_group.ts";
import type { Parts } from "../node/parts.ts";
import { internalsOf } from "../service/internals.ts";
import type { MessagingService } from "../service/messaging_service.ts";
import { GossipChannel } from "./channel.ts";
import { Follower } from "./follower.ts";
import { Gossiper } from "./gossiper.ts";
import { joinBySeeds } from "./join.ts";
import type { Membership } from "./membership.ts";
import { MAX_META_BYTES, type MemberRecord } from "./record.ts";
import { checkSeeds, Seeds } from "./seeds.ts";

/** The services that are in a cluster, or are joining one. */
const inCluster = new WeakSet<MessagingService>();

/** What {@link joinCluster} takes besides the service. */
export interface ClusterOptions<Meta = unknown> {
  /**
   * Addresses of members through which to join. They may include this node's own address. A host
   * name stands for all its addresses.
   */
  seeds: Iterable<EndpointLike>;
  /** A JSON value of up to 1 KiB that describes this node to the others, such as its zone or role. */
  meta?: Meta;
}

/** A node that is a member of the cluster. */
export interface ClusterMember<Meta = unknown> {
  /** The `address` of the member's service. */
  readonly address: Endpoint;
  /** The `meta` that the member joined with, if any. The value is frozen. */
  readonly meta: Meta | undefined;
}

/** A change of the member list. A member that has restarted is in both arrays. */
export interface ClusterChange<Meta = unknown> {
  /** The members that have been added to the list. */
  readonly joined: readonly ClusterMember<Meta>[];
  /** The members that have left, or have been declared dead. */
  readonly left: readonly ClusterMember<Meta>[];
}

/** A service's view of its cluster. The service leaves the cluster when it shuts down. */
export interface Cluster<Meta = unknown> extends AsyncDisposable, Disposable {
  /** The current members, sorted by address. They include this service if it listens. */
  readonly members: ClusterMember<Meta>[];
  /** The addresses of `members`, in the same order. */
  readonly peers: Endpoint[];
  /** A group whose peers are always `peers`. */
  readonly group: PeerGroup;
  /**
   * Calls `listener` after each change of the list. Returns a function that removes the listener.
   */
  on(event: "change", listener: (change: ClusterChange<Meta>) => unknown): () => void;
  /** Tells the other members that this one is leaving, and closes `group`. Disposing does the same. */
  leave(): Promise<void>;
}

/**
 * Joins a cluster, and resolves once a seed has sent its whole member list. A node that is itself a
 * seed starts alone if no other seed answers within a second. A service that does not listen
 * becomes a follower: it gets the list, but is not a member.
 *
 * It rejects with a `RequestFailure` if no seed has sent its list after 10 s.
 */
export async function joinCluster<Meta = unknown>(
  service: MessagingService,
  options: ClusterOptions<Meta>,
): Promise<Cluster<Meta>> {
  const { parts } = internalsOf(service);
  const { local, settings } = parts;
  checkKeys("The options object", options, ["seeds", "meta"]);
  const [seeds, meta] = [checkSeeds(options.seeds), encodeMeta(options.meta)];
  if (local.phase === "new") await local.binding;
  if (local.stopping) throw new Error("The service is shut down; make a new one");
  if (local.address === undefined) {
    local.use("joinCluster");
    if (seeds.length === 0) throw new TypeError("A service that does not listen needs a seed");
  } else if (isWildcard(settings.hostname) && settings.broadcastAddress === undefined) {
    throw new TypeError(
      `A member that listens on ${settings.hostname} needs the option broadcastAddress, ` +
        "which is the address that the other members dial",
    );
  }
  if (inCluster.has(service)) {
    throw new Error("The service is in a cluster already; leave it first");
  }
  return await new ClusterView<Meta>(service, parts, seeds, meta).join();
}

function encodeMeta(meta: unknown): string | undefined {
  if (meta === undefined) return undefined;
  let text: string | undefined;
  try {
    text = JSON.stringify(meta);
  } catch (cause) {
    throw new TypeError(`meta must be a JSON value: ${messageOf(cause)}`, { cause });
  }
  const bytes = Buffer.byteLength(text ?? invalid("meta", "a JSON value", meta));
  if (bytes <= MAX_META_BYTES) return text;
  throw new RangeError(
    `meta must take at most ${MAX_META_BYTES} bytes as JSON, but takes ${bytes}`,
  );
}

/** Presents a `Membership` to the application, and keeps a peer group in step with its list. */
class ClusterView<Meta> implements Cluster<Meta> {
  readonly group: PeerGroup;
  readonly #parts: Parts;
  readonly #channel: GossipChannel;
  readonly #seeds: Seeds;
  readonly #membership: Membership;
  readonly #listeners = new Set<{ call: (change: ClusterChange<Meta>) => unknown }>();
  /** The list as the application currently sees it, with the id of each member. */
  readonly #published = new Map<Endpoint, { id: number; member: ClusterMember<Meta> }>();
  /** Resolves when the membership has stopped, after any announcement that this node is leaving. */
  readonly #stopped = Promise.withResolvers<void>();
  #peers: Endpoint[] = [];
  #refreshing = false;

  constructor(service: MessagingService, parts: Parts, seeds: Endpoint[], meta?: string) {
    const { local, peers } = this.#parts = parts;
    const channel = this.#channel = new GossipChannel(service);
    const onChange = (): void => this.#refreshSoon();
    this.group = new PeerGroup(
      service,
      [],
      peers.groups.has("cluster") ? {} : { label: "cluster" },
    );
    this.#seeds = new Seeds(service, seeds);
    this.#membership = local.address === undefined
      ? new Follower(channel, this.#seeds, onChange)
      : new Gossiper(channel, this.#seeds, { meta, name: local.name }, onChange);
    inCluster.add(service);
    local.beforeShutdown.add(this.#stop);
  }

  get members(): ClusterMember<Meta>[] {
    return this.#peers.map((address) => this.#published.get(address)!.member);
  }

  get peers(): Endpoint[] {
    return [...this.#peers];
  }

  async join(): Promise<this> {
    const channel = this.#channel;
    try {
      await Promise.race([
        joinBySeeds(channel, this.#seeds, this.#membership),
        this.#stopped.promise,
      ]);
      if (channel.closed) {
        const message = "Cannot join the cluster: the service has shut down";
        throw new RequestFailure(RequestFailureReason.CLOSED, message, { mayHaveRun: false });
      }
    } catch (error) {
      await this.leave();
      throw error;
    }
    this.#membership.onJoined();
    this.#refresh();
    return this;
  }

  on(event: "change", listener: (change: ClusterChange<Meta>) => unknown): () => void {
    checkChoice("The event", event, ["change"]);
    if (typeof listener !== "function") invalid("The listener", "a function", listener);
    const entry = { call: listener };
    this.#listeners.add(entry);
    return () => void this.#listeners.delete(entry);
  }

  leave(): Promise<void> {
    this.#stop(true);
    this.group[Symbol.dispose]();
    return this.#stopped.promise;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.leave();
  }

  [Symbol.dispose](): void {
    this.leave();
  }

  /**
   * Stops the membership. With `announce`, other members are told that this node is leaving. The
   * group stays open, because during a shutdown the handlers that are finishing may still use the
   * group.
   */
  readonly #stop = (announce: boolean): void => {
    if (this.#channel.closed) return;
    inCluster.delete(this.#channel.service);
    this.#parts.local.beforeShutdown.delete(this.#stop);
    this.#membership.stop(announce).then(() => {
      this.#seeds.close();
      this.#stopped.resolve();
    });
  };

  /** Defers the refresh, so that all the changes from one message cause a single event. */
  #refreshSoon(): void {
    if (this.#refreshing) return;
    this.#refreshing = true;
    this.#parts.events.defer(() => {
      this.#refreshing = false;
      this.#refresh();
    });
  }

  #refresh(): void {
    if (this.#channel.closed) return;
    const [{ listed }, published] = [this.#membership, this.#published];
    const [joined, left]: ClusterMember<Meta>[][] = [[], []];
    for (const [address, { id, member }] of published) {
      if (listed.get(address)?.id !== id && published.delete(address)) left.push(member);
    }
    for (const record of listed.values()) {
      if (!published.has(record.address)) joined.push(this.#add(record));
    }
    if (joined.length + left.length === 0) return;
    this.#peers = [...published.keys()].sort();
    try {
      this.group.setPeers(this.#peers);
    } catch {
      // The application has disposed of the group, but the list and its listeners must still be
      // updated.
    }
    for (const entry of [...this.#listeners]) {
      if (!this.#listeners.has(entry)) continue;
      this.#parts.events.guard("listener", () => entry.call({ joined, left }));
    }
  }

  #add({ address, id, meta, name }: MemberRecord): ClusterMember<Meta> {
    const value = meta === undefined
      ? undefined
      : JSON.parse(meta, (_, part) => Object.freeze(part));
    const member = Object.freeze({ address, meta: value });
    this.#published.set(address, { id, member });
    // Let TLS accept a certificate for the member's host name. A dial accepts such a certificate
    // only if the name resolves to the member's address.
    if (name !== undefined) this.#parts.peers.update(address, (peer) => peer.name ??= name);
    if (this.#parts.reachability.isDown(address)) this.#redial(address);
    return member;
  }

  /**
   * Ends the reconnection backoff for a member that has come back. Until this node has reconnected,
   * peer groups would send the calls for that member's routing keys to another member.
   */
  #redial(address: Endpoint): void {
    internalsOf(this.#channel.service).outbound.peers.get(address)?.redial.restart();
    for (const group of this.#parts.peers.groups.values()) group.onRestart(address);
  }
}
