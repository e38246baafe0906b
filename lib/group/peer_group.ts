// The public class `PeerGroup`. It validates the application's calls, and starts a `GroupRequest`
// or a `GroupFeed` for each. It also keeps the list of peers up to date if they come from a host
// name. `mod.ts` introduces the folder.

import { isSignal } from "../base/brand.ts";
import { checkKeys, checkOptional, invalid } from "../base/check.ts";
import {
  type Endpoint,
  type EndpointLike,
  isDialable,
  joinEndpoint,
  splitEndpoint,
  toDialable,
} from "../base/endpoint.ts";
import { parentSignalOf, tallyCall } from "../base/nested_calls.ts";
import type { Unpooled } from "../codec/codecs.ts";
import type { RequestOf, ResponseOf, TwoWay, VerbLike } from "../message/verb.ts";
import { addressesOf } from "../node/local_node.ts";
import { Call, REQUEST_OPTIONS, type RequestOptions } from "../service/call.ts";
import { type Internals, internalsOf } from "../service/internals.ts";
import type { MessagingService } from "../service/messaging_service.ts";
import type { FeedDefinition, SubscribeOptions } from "../streams/feed.ts";
import type { Subscription } from "../streams/subscription.ts";
import { Balancer } from "./balancer.ts";
import { GroupFeed } from "./group_feed.ts";
import { GroupRequest } from "./group_request.ts";
import { type Digest, digestOf, orderFor } from "./rendezvous.ts";

/**
 * The interval between lookups of the group's host name while it has no address, or while any of
 * its peers is unavailable. It is short because the addresses may have changed.
 */
const TROUBLED_LOOKUP_MS = 1_000;
/** The interval between lookups of the group's host name while all its peers are available. */
const LOOKUP_MS = 5_000;

const GROUP_REQUEST_OPTIONS = [...REQUEST_OPTIONS, "key"];

/**
 * Makes a group's peers all the addresses of a host name, such as a Kubernetes headless service.
 */
export interface PeersOfName {
  /** The host name and the port, as in `"cache.default.svc:7000"`. */
  readonly name: string;
}

/** What a {@link PeerGroup} takes besides its peers. */
export interface PeerGroupOptions {
  /**
   * The group's name in the metrics. Default: the peers' host name and port, or else `"group"`. If
   * another group has that default name, a number is appended.
   */
  label?: string;
}

/**
 * A set of peers that can each answer the same calls. A call goes to one of them, and is retried on
 * another when that is safe.
 */
export class PeerGroup implements Disposable {
  readonly #service: MessagingService;
  readonly #internals: Internals;
  readonly #balancer: Balancer;
  /** Functions that undo the group's registrations with the service. */
  readonly #stops: (() => unknown)[];
  /** The host name whose addresses are the peers, if the group was given a name. */
  #following: { hostname: string; controller: AbortController } | undefined;

  /**
   * Makes a group. Nothing is dialled until the first call. The group is closed when it is disposed
   * of, or when its service shuts down.
   */
  constructor(
    service: MessagingService,
    peers: Iterable<EndpointLike> | PeersOfName,
    options: PeerGroupOptions = {},
  ) {
    const { parts, inbound } = this.#internals = internalsOf(service);
    const { peers: { groups }, local } = parts;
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
    const balancer = this.#balancer = new Balancer(this.#internals, label);
    this.setPeers(peers);
    groups.set(label, {
      metrics: () => {
        const { members, available, counts } = balancer;
        return { name: label, peers: members.size, available, ...counts };
      },
      nameOf: (peer) => balancer.members.has(peer) ? this.#following?.hostname : undefined,
      onRestart: (peer) => balancer.members.get(peer)?.onRestart(),
    });
    const onClose = (): Promise<void> => Promise.resolve(this[Symbol.dispose]());
    inbound.dispatcher.closeHooks.add(onClose);
    const onShutdown = (graceful: boolean): void => {
      // A service announces its shutdown to every peer but itself. So if this service is one of the
      // group's peers, it has to be marked as down here.
      if (local.address !== undefined) balancer.members.get(local.address)?.onOwnShutdown();
      balancer.stop(graceful ? "draining" : "closed");
    };
    local.beforeShutdown.add(onShutdown);
    this.#stops = [
      service.on("peerDown", ({ peer }) => balancer.members.get(peer)?.onDown()),
      service.on("peerUp", ({ peer }) => balancer.onPeerUp(peer)),
      () => local.beforeShutdown.delete(onShutdown),
      () => inbound.dispatcher.closeHooks.delete(onClose),
      () => groups.delete(label),
    ];
  }

  /** The addresses of the group's current peers, whether or not they are up. */
  get peers(): Endpoint[] {
    return [...this.#balancer.members.keys()];
  }

  /**
   * Lists all the peers in their order of preference for a key, whether or not they are up. Every
   * process that has the same peers gets the same order.
   */
  peersFor(key: string | Uint8Array): Endpoint[] {
    const order = orderFor(digestOf(key));
    return [...this.#balancer.members.values()].sort(order).map(({ peer }) => peer);
  }

  /** Replaces the group's peers. Requests already sent to a removed peer still finish there. */
  setPeers(peers: Iterable<EndpointLike> | PeersOfName): void {
    if (this.#balancer.phase === "closed") throw new Error("The group is closed");
    if (typeof peers !== "object" || !peers || !(Symbol.iterator in peers || "name" in peers)) {
      invalid("The peers", 'a list of addresses, or { name: "host:port" }', peers);
    }
    const listed = Symbol.iterator in peers;
    if (!listed) checkKeys("The peers", peers, ["name"]);
    // The address of a current peer is already in canonical form, and need not be parsed again.
    const canonical = (peer: EndpointLike): Endpoint =>
      this.#balancer.members.get(peer as Endpoint)?.peer ?? toDialable(peer);
    const given = listed ? Array.from(peers, canonical) : toDialable(peers.name);
    this.#following?.controller.abort();
    this.#following = undefined;
    if (typeof given === "string") this.#follow(given);
    else this.#balancer.setPeers(given);
  }

  /**
   * Like `MessagingService.request`, but the group chooses the peer. All attempts share the call's
   * deadline and signal. With a `key`, the call goes to the first peer of
   * {@link PeerGroup.peersFor} that is neither down nor shutting down.
   */
  request<V extends VerbLike>(
    verb: V & TwoWay<V>,
    payload: RequestOf<V> | Unpooled<RequestOf<V>>,
    options: RequestOptions & { key?: string | Uint8Array } = {},
  ): Promise<ResponseOf<V>> {
    const [internals, balancer] = [this.#internals, this.#balancer];
    try {
      checkKeys("The options object", options, GROUP_REQUEST_OPTIONS);
      const key = keyOf(options);
      const call = new Call(internals.caller.twoWay(verb, "request"), balancer.label, options);
      call.throwIfAborted();
      if (balancer.phase === "closed") throw balancer.noPeerFailure(call.verb.name);
      // During a graceful shutdown, only calls that are marked `nested` may still be sent. The mark
      // is meant for calls that a running handler makes, and here it lets this call make further
      // attempts if a shutdown begins while it is in progress.
      call.allowedInShutdown ||= !internals.parts.local.stopping;
      const request = new GroupRequest(balancer, call, key);
      request.start(payload);
      const reply = request.outcome.promise as Promise<ResponseOf<V>>;
      // The parent is the handler that makes this call. The library counts a handler's calls that
      // are pending or may have run, since `RequestFailure.forwarded` may report `mayHaveRun:
      // false` only if there are none. Each attempt is counted separately, and `tallyCall` keeps
      // this call counted while no attempt is in flight.
      return call.parentSignal ? tallyCall(call.parentSignal, reply, () => false) : reply;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /**
   * Like `MessagingService.subscribe`, but the group chooses the peer. It tries another peer only
   * if no handler may have run, and never after the application has seen the subscription's
   * `opened` promise resolve. A `key` chooses the peer as it does for a request.
   */
  subscribe<Request, Item>(
    feed: FeedDefinition<Request, Item>,
    request: NoInfer<Request | Unpooled<Request>>,
    options: SubscribeOptions & { key?: string | Uint8Array } = {},
  ): Subscription<Item> {
    return new GroupFeed<Item>(this.#balancer, () => {
      if (typeof options !== "object" || !options) invalid("The options", "an object", options);
      const { key: _key, ...rest } = options;
      const { signal } = rest;
      if (signal !== undefined && !isSignal(signal)) invalid("signal", "an AbortSignal", signal);
      const open = (peer: Endpoint): Subscription<Item> =>
        this.#service.subscribe(feed, request, peer, rest);
      return {
        name: feed?.name,
        signal,
        parent: parentSignalOf(rest.parent),
        key: keyOf(options),
        open,
      };
    }).subscription();
  }

  /**
   * Closes the group. New calls fail, and so do calls that are waiting for a peer. Calls that have
   * been sent to a peer finish.
   */
  [Symbol.dispose](): void {
    for (const stop of this.#stops.splice(0)) stop();
    this.#following?.controller.abort();
    this.#balancer.stop("closed");
  }

  /**
   * Keeps the peers equal to the addresses of `name`, until the group gets other peers or closes.
   */
  async #follow(name: Endpoint): Promise<void> {
    const { timers, clock, settings: { transport, timeouts } } = this.#internals.parts;
    const [balancer, { hostname, port }] = [this.#balancer, splitEndpoint(name)];
    this.#following = { hostname, controller: new AbortController() };
    const { signal } = this.#following.controller;
    balancer.setPeers([], {});
    for (let due = -Infinity; !signal.aborted; await timers.sleep(TROUBLED_LOOKUP_MS)) {
      const troubled = balancer.lookup || balancer.available < balancer.members.size;
      if (!troubled && clock.now() < due) continue;
      due = clock.now() + LOOKUP_MS;
      try {
        const lookup = addressesOf(transport, hostname);
        const ips = await timers.limit(lookup, timeouts.connectMs, `resolving ${hostname}`, signal);
        const peers = ips.map((ip) => joinEndpoint(ip, port)).filter(isDialable);
        if (!signal.aborted) balancer.setPeers(peers);
      } catch (error) {
        // A failed lookup does not show that the addresses have changed, so known peers are kept.
        if (signal.aborted || balancer.lookup === undefined) continue;
        balancer.setPeers([], { error });
      }
    }
  }
}

function keyOf({ key }: { key?: string | Uint8Array }): Digest | undefined {
  return key === undefined ? undefined : digestOf(key);
}
