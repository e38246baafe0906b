import { checkKeys, checkOptional, invalid } from "../base/check.ts";
import {
  type Endpoint,
  type EndpointLike,
  isDialable,
  joinEndpoint,
  splitEndpoint,
  toDialable,
} from "../base/endpoint.ts";
import type { Unpooled } from "../codec/codecs.ts";
import type { RequestOf, ResponseOf, TwoWay, VerbLike } from "../message/verb.ts";
import { addressesOf } from "../node/local_node.ts";
import { Call, REQUEST_OPTIONS, type RequestOptions } from "../service/call.ts";
import { type Internals, internalsOf } from "../service/internals.ts";
import type { MessagingService } from "../service/messaging_service.ts";
import type { FeedDefinition, SubscribeOptions } from "../streams/feed.ts";
import { Balancer } from "./balancer.ts";
import { groupFeed } from "./group_feed.ts";
import { GroupRequest } from "./group_request.ts";
import { Latencies } from "./latencies.ts";

/** A name is looked up this often, and at the first rate while some address of it does not serve. */
const TROUBLED_LOOKUP_MS = 1_000;
const LOOKUP_MS = 5_000;

/** Every address of a name, such as a headless service's. */
export interface PeersOfName {
  /** The host name and the port, as in `"cache.default.svc:7000"`. */
  readonly name: string;
}

/** What a {@link PeerGroup} takes besides its peers. */
export interface PeerGroupOptions {
  /** Its name in the metrics. Default: the peers' name or `"group"`, with a number if that is taken. */
  label?: string;
}

/** Peers that can each answer. A call goes to one of them, and to another when that is safe. */
export class PeerGroup implements Disposable {
  readonly #service: MessagingService;
  readonly #internals: Internals;
  readonly #balancer: Balancer;
  readonly #latencies = new Map<number, Latencies>();
  readonly #stops: (() => unknown)[];
  /** The name that is being followed. */
  #following: { hostname: string; controller: AbortController } | undefined;

  /** Nothing is dialled until the first call. The group ends with its service, if not before. */
  constructor(
    service: MessagingService,
    peers: Iterable<EndpointLike> | PeersOfName,
    options: PeerGroupOptions = {},
  ) {
    const { parts, inbound } = this.#internals = internalsOf(service);
    const { peers: { groups }, clock, local } = parts;
    checkKeys("The options object", options, ["label"]);
    checkOptional("label", options.label, "string");
    if (local.stopping) throw new Error("The service is shut down; make a new one");
    const { name } = Object(peers);
    const stem = options.label ?? (typeof name === "string" ? name : "group");
    let label = stem;
    for (let n = 2; groups.has(label); n++) {
      if (options.label !== undefined) invalid("label", "a name that no other group has", label);
      label = `${stem} ${n}`;
    }
    this.#service = service;
    const balancer = this.#balancer = new Balancer(parts, label);
    this.setPeers(peers);
    groups.set(label, {
      metrics: () => {
        const { members, available, counts } = balancer;
        return { name: label, peers: members.size, available: available.length, ...counts };
      },
      nameOf: (peer) => balancer.members.has(peer) ? this.#following?.hostname : undefined,
    });
    const onClose = (): Promise<void> => Promise.resolve(this[Symbol.dispose]());
    inbound.dispatcher.onClose.add(onClose);
    this.#stops = [
      service.on("peerDown", ({ peer }) => balancer.members.get(peer)?.onDown(clock.now())),
      service.on("peerUp", ({ peer }) => {
        balancer.members.get(peer)?.onUp();
        if (balancer.members.has(peer)) balancer.wake();
      }),
      () => inbound.dispatcher.onClose.delete(onClose),
      () => groups.delete(label),
    ];
  }

  /** Its peers now, whether or not they are up. */
  get peers(): Endpoint[] {
    return [...this.#balancer.members.keys()];
  }

  /** Replaces its peers. Requests that are with a former peer finish there. */
  setPeers(peers: Iterable<EndpointLike> | PeersOfName): void {
    if (this.#balancer.closed) throw new Error("The group is closed");
    if (typeof peers !== "object" || !peers || !(Symbol.iterator in peers || "name" in peers)) {
      invalid("The peers", 'a list of addresses, or { name: "host:port" }', peers);
    }
    const listed = Symbol.iterator in peers;
    if (!listed) checkKeys("The peers", peers, ["name"]);
    const given = listed ? Array.from(peers, (peer) => toDialable(peer)) : toDialable(peers.name);
    this.#following?.controller.abort();
    this.#following = undefined;
    if (typeof given === "string") this.#follow(given);
    else this.#balancer.setPeers(given);
  }

  /** Like the service's `request`. All attempts share the call's deadline and signal. */
  request<V extends VerbLike>(
    verb: V & TwoWay<V>,
    payload: RequestOf<V> | Unpooled<RequestOf<V>>,
    options: RequestOptions = {},
  ): Promise<ResponseOf<V>> {
    const [internals, balancer] = [this.#internals, this.#balancer];
    try {
      checkKeys("The options object", options, REQUEST_OPTIONS);
      const call = new Call(internals.caller.twoWay(verb, "request"), balancer.label, options);
      call.throwIfEnded();
      if (balancer.closed) throw balancer.unsent(call.verb.name);
      let latencies = this.#latencies.get(call.verb.id);
      if (latencies === undefined) this.#latencies.set(call.verb.id, latencies = new Latencies());
      balancer.onCall();
      // A graceful shutdown lets a call finish that began before it.
      call.nested ||= !internals.parts.local.stopping;
      const request = new GroupRequest(internals, balancer, latencies, call);
      request.start(payload);
      return request.outcome.promise as Promise<ResponseOf<V>>;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Like the service's `subscribe`. It asks another peer only while no handler has taken the feed. */
  subscribe<Request, Item>(
    feed: FeedDefinition<Request, Item>,
    request: NoInfer<Request | Unpooled<Request>>,
    options: SubscribeOptions = {},
  ): AsyncIterableIterator<Item> {
    const open = (peer: Endpoint): AsyncIterableIterator<Item> =>
      this.#service.subscribe(feed, request, peer, options);
    return groupFeed(this.#balancer, feed?.name, options?.signal, open);
  }

  /** Takes no more calls, and fails those that wait for a peer. The others finish. */
  [Symbol.dispose](): void {
    for (const stop of this.#stops.splice(0)) stop();
    this.#following?.controller.abort();
    this.#balancer.closed = true;
    this.#balancer.wake();
  }

  async #follow(name: Endpoint): Promise<void> {
    const { timers, clock, settings: { transport, timeouts } } = this.#internals.parts;
    const [balancer, { hostname, port }] = [this.#balancer, splitEndpoint(name)];
    this.#following = { hostname, controller: new AbortController() };
    const { signal } = this.#following.controller;
    balancer.members = new Map();
    balancer.lookup = {};
    for (let due = -Infinity; !signal.aborted; await timers.sleep(TROUBLED_LOOKUP_MS)) {
      const troubled = balancer.lookup || balancer.available.length < balancer.members.size;
      if (!troubled && clock.now() < due) continue;
      due = clock.now() + LOOKUP_MS;
      try {
        const lookup = addressesOf(transport, hostname);
        const ips = await timers.limit(lookup, timeouts.connectMs, `resolving ${hostname}`, signal);
        const peers = ips.map((ip) => joinEndpoint(ip, port)).filter(isDialable);
        if (!signal.aborted) balancer.setPeers(peers);
      } catch (error) {
        // A name that cannot be looked up has not moved.
        if (signal.aborted || balancer.lookup === undefined) continue;
        balancer.lookup = { error };
        balancer.wake();
      }
    }
  }
}
