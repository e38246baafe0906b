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
  /** Addresses of members, which may include this node's. A host name stands for all its addresses. */
  seeds: Iterable<EndpointLike>;
  /** A JSON value of up to 1 KiB that describes this node to the others, such as its zone or role. */
  meta?: Meta;
}

/** A node that is on the list. */
export interface ClusterMember<Meta = unknown> {
  /** Its service's `address`. */
  readonly address: Endpoint;
  /** The `meta` that it joined with, if any. It is frozen. */
  readonly meta: Meta | undefined;
}

/** How a list has changed. A member that has restarted is in both arrays. */
export interface ClusterChange<Meta = unknown> {
  /** The members that are new. */
  readonly joined: readonly ClusterMember<Meta>[];
  /** The members that have left, or have been given up for dead. */
  readonly left: readonly ClusterMember<Meta>[];
}

/** A service's view of its cluster. It ends with its service, if not before. */
export interface Cluster<Meta = unknown> extends AsyncDisposable, Disposable {
  /** The members now, sorted by address. A service that listens is among them. */
  readonly members: ClusterMember<Meta>[];
  /** The addresses of `members`, in the same order. */
  readonly peers: Endpoint[];
  /** A group whose peers are always `peers`. */
  readonly group: PeerGroup;
  /** Calls `listener` after each change of the list. Returns a function that stops that. */
  on(event: "change", listener: (change: ClusterChange<Meta>) => unknown): () => void;
  /** Tells the other members that this one is leaving, and closes `group`. Disposing does the same. */
  leave(): Promise<void>;
}

/**
 * Joins a cluster, and resolves once a seed has given its whole list. A node that is itself a seed
 * need not wait for another. A service that does not listen follows the list, and is not on it.
 *
 * It rejects with a `RequestFailure` if no seed has given its list after 10 s.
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

/** Shows a membership to the application, and keeps a group in step with it. */
class ClusterView<Meta> implements Cluster<Meta> {
  readonly group: PeerGroup;
  readonly #parts: Parts;
  readonly #channel: GossipChannel;
  readonly #seeds: Seeds;
  readonly #membership: Membership;
  readonly #listeners = new Set<{ call: (change: ClusterChange<Meta>) => unknown }>();
  /** The list as it was last shown, with the id of each member. */
  readonly #shown = new Map<Endpoint, { id: number; member: ClusterMember<Meta> }>();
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
    return this.#peers.map((address) => this.#shown.get(address)!.member);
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

  /** At a shutdown the group stays open, since the handlers that are finishing may still use it. */
  readonly #stop = (announce: boolean): void => {
    if (this.#channel.closed) return;
    inCluster.delete(this.#channel.service);
    this.#parts.local.beforeShutdown.delete(this.#stop);
    this.#membership.stop(announce).then(() => {
      this.#seeds.close();
      this.#stopped.resolve();
    });
  };

  /** The changes of one message make one event. */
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
    const [{ listed }, shown] = [this.#membership, this.#shown];
    const [joined, left]: ClusterMember<Meta>[][] = [[], []];
    for (const [address, { id, member }] of shown) {
      if (listed.get(address)?.id !== id && shown.delete(address)) left.push(member);
    }
    for (const record of listed.values()) {
      if (!shown.has(record.address)) joined.push(this.#add(record));
    }
    if (joined.length + left.length === 0) return;
    this.#peers = [...shown.keys()].sort();
    try {
      this.group.setPeers(this.#peers);
    } catch {
      // The application has disposed of the group, which must not stop the list.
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
    this.#shown.set(address, { id, member });
    // A dial accepts a certificate for this name only if the name leads to the member's address.
    if (name !== undefined) this.#parts.peers.update(address, (peer) => peer.name ??= name);
    if (this.#parts.reachability.isDown(address)) this.#redial(address);
    return member;
  }

  /** Ends the backoff for a member that is back. Its keys would go to another member meanwhile. */
  #redial(address: Endpoint): void {
    internalsOf(this.#channel.service).outbound.peers.get(address)?.redial.restart();
    for (const group of this.#parts.peers.groups.values()) group.onRestart(address);
  }
}
