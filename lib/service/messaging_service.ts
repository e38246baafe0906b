import type { RequestCallbacks } from "../base/callbacks.ts";
import { checkKeys, checkOptional } from "../base/check.ts";
import type { Clock } from "../base/clock.ts";
import { ConnectionType } from "../base/connection_type.ts";
import { type Endpoint, type EndpointLike, splitEndpoint, toDialable } from "../base/endpoint.ts";
import type { Unpooled } from "../codec/codecs.ts";
import type { Registration } from "../inbound/inbound_message.ts";
import { Inbound } from "../inbound/inbound.ts";
import {
  checkParent,
  concurrencyOf,
  type HandleOptions,
  type Handler,
} from "../message/handler.ts";
import type { Message } from "../message/message.ts";
import type { OneWay, RequestOf, ResponseOf, TwoWay, VerbLike } from "../message/verb.ts";
import type { ServiceEvents } from "../node/events.ts";
import {
  type LatencySubscriber,
  type MessageFilter,
  type PeerVersions,
  peerVersions,
  type Subscribers,
} from "../node/hooks.ts";
import type { Interceptor } from "../node/interceptors.ts";
import type { Metrics } from "../node/metrics.ts";
import type { HintHook, MessagingOptions } from "../node/options.ts";
import { createParts, type Parts } from "../node/parts.ts";
import { resolveSettings } from "../node/settings.ts";
import { type Writability, writabilityOf } from "../outbound/budgets.ts";
import { Outbound } from "../outbound/outbound.ts";
import type { ReadyOptions } from "../outbound/ready_queue.ts";
import type { PeerStream } from "../streams/byte_stream.ts";
import type {
  FeedDefinition,
  FeedHandler,
  HandleFeedOptions,
  SubscribeOptions,
} from "../streams/feed.ts";
import type { StreamHandler } from "../streams/stream_handler.ts";
import { type OpenStreamOptions, type StreamOptions, Streams } from "../streams/streams.ts";
import type { Subscription } from "../streams/subscription.ts";
import type { TlsCredentials } from "../transport/tls/credentials.ts";
import { TlsTransport } from "../transport/tls/tls.ts";
import { checkConnection, type NotifyOptions, type RequestOptions } from "./call.ts";
import { type RequestCallback, sendWithCallback } from "./callback_calls.ts";
import { Caller } from "./caller.ts";
import { DepartedClients } from "./departed_clients.ts";
import { fanOut, type FanOutOptions, type PeerReply } from "./fan_out.ts";
import { answerInspections } from "./inspection.ts";
import { INTERNALS } from "./internals.ts";
import { Lifecycle } from "./lifecycle.ts";
import { broadcast, notify } from "./one_way.ts";
import { type CloseOptions, graceOf } from "./shutdown.ts";
import { sleep, type SleepOptions } from "./sleep.ts";
import { snapshot } from "./snapshot.ts";

/**
 * One node. It keeps up to three connections to each peer, and may listen for them.
 *
 * ```ts
 * import { MessagingService, Verb } from "@internode/messaging";
 *
 * await using node = new MessagingService({ port: 0 });
 * await node.listen();
 * await node.request(Verb.ECHO_REQ, undefined, node.address);
 * ```
 */
export class MessagingService implements AsyncDisposable {
  /** The registry of requests that await replies, to look at. */
  readonly callbacks: Pick<RequestCallbacks, "size" | "get">;
  /** Filters of received messages, replies included. They run just before the handler. */
  readonly inboundSink: Subscribers<MessageFilter>;
  /** Filters of messages to send, replies included. A dropped request times out. */
  readonly outboundSink: Subscribers<MessageFilter>;
  /** Functions that are told how long each reply took. */
  readonly latencySubscribers: Subscribers<LatencySubscriber>;
  /** The newest messaging version of each peer. */
  readonly versions: PeerVersions;
  /** The service's clock, real or virtual. Code that times itself by it runs unchanged in tests. */
  readonly clock: Clock;
  readonly #parts: Parts;
  readonly #outbound: Outbound;
  readonly #inbound: Inbound;
  readonly #streams: Streams;
  readonly #caller: Caller;
  readonly #lifecycle: Lifecycle;
  readonly #departed: DepartedClients;

  /** Checks the options. Nothing is opened until `listen` or the first call. */
  constructor(options: MessagingOptions = {}) {
    const parts = this.#parts = createParts(resolveSettings(options));
    this.#outbound = new Outbound(parts, (link) => void this.#inbound.read(link));
    this.#inbound = new Inbound(parts, this.#outbound);
    this.#streams = new Streams(parts);
    this.#caller = new Caller(parts, this.#outbound);
    this.#caller.hints.onHint = options.onHint;
    const paths = {
      inbound: this.#inbound,
      outbound: this.#outbound,
      streams: this.#streams,
      caller: this.#caller,
    };
    this.#lifecycle = new Lifecycle(parts, paths);
    this.#departed = new DepartedClients(parts.peers);
    this.clock = parts.clock;
    this.callbacks = parts.requests.callbacks;
    this.inboundSink = parts.hooks.inboundSink;
    this.outboundSink = parts.hooks.outboundSink;
    this.latencySubscribers = parts.hooks.latencySubscribers;
    this.versions = peerVersions(parts.peers);
    answerInspections(parts, this.#inbound.router, this.#streams, () => this.metrics());
    Object.defineProperty(this, INTERNALS, { value: { parts, ...paths } });
  }

  /**
   * This node's endpoint. It throws before `listen`. For a node on every interface with no
   * `broadcastAddress` it is the loopback address, and each peer is told the one that faces it.
   */
  get address(): Endpoint {
    const { address } = this.#parts.local;
    if (address !== undefined) return address;
    throw new Error('There is no address before "await service.listen()"');
  }

  /** The hook that is told of lost writes. It starts as the option of the same name. */
  get onHint(): HintHook | undefined {
    return this.#caller.hints.onHint;
  }

  set onHint(hook: HintHook | undefined) {
    checkOptional("onHint", hook, "function");
    this.#caller.hints.onHint = hook;
  }

  /** Binds the port. A service that only asks need not, unless its peers have no duplex connections. */
  listen(): Promise<void> {
    return this.#lifecycle.listen();
  }

  /** Resolves once `listen` has succeeded, whoever calls it. */
  waitUntilListening(): Promise<void> {
    return this.#lifecycle.waitUntilListening();
  }

  /** Sets the handler of a verb. Returns a function that removes it. */
  handle<V extends VerbLike>(
    verb: V,
    handler: NoInfer<Handler<RequestOf<V>, ResponseOf<V>>>,
    options: HandleOptions = {},
  ): () => void {
    const concurrency = concurrencyOf(options);
    const definition = this.#parts.verbs.use(verb);
    const { router } = this.#inbound;
    return router.register(definition, handler as Registration["handler"], { concurrency });
  }

  /** Sends a request and resolves to its reply. It rejects with a `RequestFailure`, or the signal's reason. */
  request<V extends VerbLike>(
    verb: V & TwoWay<V>,
    payload: RequestOf<V> | Unpooled<RequestOf<V>>,
    to: EndpointLike,
    options?: RequestOptions,
  ): Promise<ResponseOf<V>> {
    const caller = this.#caller;
    try {
      const definition = caller.twoWay(verb, "request");
      const reply = caller.request(definition, payload, caller.endpoint(to), options);
      return reply as Promise<ResponseOf<V>>;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /**
   * Sends one request to many peers, encoding it once. It resolves to the replies as soon as enough
   * have come, and rejects with a `QuorumFailure` as soon as enough cannot. The other requests go on.
   */
  fanOut<V extends VerbLike>(
    verb: V & TwoWay<V>,
    payload: RequestOf<V> | Unpooled<RequestOf<V>>,
    to: Iterable<EndpointLike>,
    options: FanOutOptions<ResponseOf<V>> = {},
  ): Promise<PeerReply<ResponseOf<V>>[]> {
    try {
      const replies = fanOut(this.#caller, verb, payload, to, options);
      return replies as Promise<PeerReply<ResponseOf<V>>[]>;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Queues a message, and never waits. Returns false if it was refused; `metrics` says why. */
  send(message: Message, to: EndpointLike, connection?: ConnectionType): boolean {
    return this.#caller.send(message, to, { connection });
  }

  /** `send` for a one-way verb, with no `Message` to build. */
  notify<V extends VerbLike>(
    verb: V & OneWay<V>,
    payload: RequestOf<V> | Unpooled<RequestOf<V>>,
    to: EndpointLike,
    options: NotifyOptions = {},
  ): boolean {
    return notify(this.#caller, verb, payload, to, options);
  }

  /** Does what `notify` does for each peer, and encodes the payload once. Returns each one's result. */
  broadcast<V extends VerbLike>(
    verb: V & OneWay<V>,
    payload: RequestOf<V> | Unpooled<RequestOf<V>>,
    peers: Iterable<EndpointLike>,
    options: NotifyOptions = {},
  ): boolean[] {
    return broadcast(this.#caller, verb, payload, peers, options);
  }

  /** Sends a request. If it is refused, `onFailure` is called before this returns, or else soon after if the call comes from a callback. */
  sendWithCallback<Response>(
    message: Message<unknown, Response>,
    to: EndpointLike,
    callback: NoInfer<RequestCallback<Response>>,
    connection?: ConnectionType,
  ): void {
    sendWithCallback(this.#parts, this.#caller, message, to, callback, { connection });
  }

  /**
   * Sends a write to one replica; call it for each, with one handler for all. The handler also
   * hears from the message's forwarding targets. With `allowHints`, a lost copy goes to `onHint`.
   */
  sendWriteWithCallback<Response>(
    message: Message<unknown, Response>,
    to: EndpointLike,
    handler: NoInfer<RequestCallback<Response>>,
    allowHints: boolean,
  ): void {
    sendWithCallback(this.#parts, this.#caller, message, to, handler, { write: true, allowHints });
  }

  /** Resolves when the connections to a peer are writable. Await it before each `send`. */
  ready(to: EndpointLike, options?: ReadyOptions): Promise<void> {
    try {
      if (options !== undefined) {
        checkKeys("The options object", options, ["connection", "signal", "parent"]);
      }
      checkParent(options?.parent);
      if (options?.connection !== undefined) checkConnection(options.connection);
      return this.#outbound.ready(this.#caller.endpoint(to), options ?? {});
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** How full a connection to a peer is; by default, the small one. */
  writability(to: EndpointLike, connection: ConnectionType = ConnectionType.SMALL): Writability {
    const budget = this.#outbound.peers.get(this.#caller.endpoint(to))
      ?.budgets[checkConnection(connection) - 1];
    return writabilityOf(this.#outbound.limiter.limits.connectionBytes, budget);
  }

  /** Opens a stream, on a connection of its own, to the peer's handler of that name. */
  async openStream(
    name: string,
    to: EndpointLike,
    options: OpenStreamOptions = {},
  ): Promise<PeerStream> {
    return await this.#streams.openStream(name, this.#caller.endpoint(to), options);
  }

  /** Sets the handler of the streams with a name. Returns a function that removes it. */
  handleStream(name: string, handler: StreamHandler, options: StreamOptions = {}): () => void {
    return this.#streams.handleStream(name, handler, options);
  }

  /** Sets the handler of a feed. Returns a function that removes it. */
  handleFeed<Request, Item>(
    feed: FeedDefinition<Request, Item>,
    handler: NoInfer<FeedHandler<Request, Item>>,
    options: HandleFeedOptions = {},
  ): () => void {
    return this.#streams.handleFeed(feed, handler as FeedHandler<unknown, unknown>, options);
  }

  /**
   * The items of a peer's feed, for one `for await`. The subscription starts with the loop, or when
   * `opened` is read. Leaving the loop ends the handler. The loop throws a `RequestFailure`, or the
   * signal's reason.
   */
  subscribe<Request, Item>(
    feed: FeedDefinition<Request, Item>,
    request: NoInfer<Request | Unpooled<Request>>,
    to: EndpointLike,
    options: SubscribeOptions = {},
  ): Subscription<Item> {
    return this.#streams.subscribe(feed, request, () => this.#caller.endpoint(to), options);
  }

  /** Waits on the service's clock, real or virtual. Only the signal cuts it short; a shutdown does not. */
  sleep(ms: number, options: SleepOptions = {}): Promise<void> {
    return sleep(this.clock, ms, options);
  }

  /** Adds an interceptor. Returns a function that removes it. */
  intercept(interceptor: Interceptor): () => void {
    return this.#parts.hooks.interceptors.add(interceptor);
  }

  /** Listens for an event. Returns a function that stops listening. */
  on<Name extends keyof ServiceEvents>(
    name: Name,
    listener: (event: ServiceEvents[Name]) => unknown,
  ): () => void {
    return this.#parts.events.on(name, listener);
  }

  /** A snapshot of the counters. */
  metrics(): Metrics {
    return this.#departed.addTo(
      snapshot(this.#parts, this.#inbound, this.#outbound, this.#streams),
    );
  }

  /** Replaces the sockets to a peer, once their writes have ended. Queued messages stay. Streams to it are cut. */
  interruptOutbound(to: EndpointLike): void {
    const peer = this.#caller.endpoint(to);
    this.#outbound.peers.get(peer)?.interrupt();
    this.#parts.peers.cutStreams(peer, "outbound", "interruptOutbound was called");
  }

  /** From now on, reaches the peer at another address; by default on the same port. Queued messages stay. */
  maybeReconnectWithNewIp(peer: EndpointLike, preferredAddress: EndpointLike): void {
    const address = this.#caller.endpoint(peer);
    const preferred = toDialable(preferredAddress, splitEndpoint(address).port);
    const { peers } = this.#parts;
    if (preferred === (peers.get(address)?.redirect ?? address)) return;
    peers.update(address, (record) => record.redirect = preferred);
    this.#streams.retireFeedConnections(address);
    this.#outbound.peers.get(address)?.interrupt();
  }

  /** Closes the connections and streams to a peer and forgets it. A later send starts afresh. */
  async closeOutbound(to: EndpointLike, options: CloseOptions = {}): Promise<void> {
    const { local } = this.#parts;
    if (local.phase === "new") local.onEarlyUse();
    const [peer, graceMs] = [this.#caller.endpoint(to), graceOf(options)];
    this.#streams.retireFeedConnections(peer);
    await this.#outbound.remove(peer, graceMs);
  }

  /** Closes the connections and streams from a peer and forgets it. The peer may dial again. */
  removeInbound(from: EndpointLike): void {
    this.#inbound.remove(this.#caller.endpoint(from));
  }

  /**
   * Swaps any of the certificate, the key and the authorities. Open connections stay as they are.
   * If it throws, the old ones stay in force.
   */
  reloadSslCertificates(credentials: Partial<TlsCredentials>): void {
    const { transport } = this.#parts.settings;
    if (!(transport instanceof TlsTransport)) {
      throw new Error("The service was made without the tls option");
    }
    transport.reload(credentials);
  }

  /**
   * Stops the node. A graceful shutdown refuses new work, and lets requests, handlers, queues and
   * streams finish. Whatever is left then fails as `CLOSED`.
   */
  async shutdown(options: CloseOptions = {}): Promise<void> {
    await this.#lifecycle.shutdown(graceOf(options));
  }

  /** Shuts down gracefully. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.shutdown();
  }
}
