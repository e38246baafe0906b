// The `service` folder is the public face of the library: it validates the application's calls,
// passes them to `inbound/`, `outbound/` and `streams/`, and starts and stops the node. Start with
// `MessagingService` below. `caller.ts` follows a request from there, `lifecycle.ts` and
// `shutdown.ts` start and stop the service, and `assembly.ts` connects all the components.

import type { RequestCallbacks } from "../base/callbacks.ts";
import { checkOptional } from "../base/check.ts";
import type { Clock } from "../base/clock.ts";
import { ConnectionType } from "../base/connection_type.ts";
import type { Endpoint, EndpointLike } from "../base/endpoint.ts";
import type { Unpooled } from "../codec/codecs.ts";
import type { Registration } from "../inbound/inbound_message.ts";
import { concurrencyOf, type HandleOptions, type Handler } from "../message/handler.ts";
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
import type { Writability } from "../outbound/budgets.ts";
import type { ReadyOptions } from "../outbound/ready_queue.ts";
import type { PeerStream } from "../streams/byte_stream.ts";
import type {
  FeedDefinition,
  FeedHandler,
  HandleFeedOptions,
  SubscribeOptions,
} from "../streams/feed.ts";
import type { StreamHandler } from "../streams/stream_handler.ts";
import type { OpenStreamOptions, StreamOptions } from "../streams/streams.ts";
import type { Subscription } from "../streams/subscription.ts";
import type { TlsCredentials } from "../transport/tls/credentials.ts";
import { TlsTransport } from "../transport/tls/tls.ts";
import { assemble, type ServiceComponents } from "./assembly.ts";
import type { NotifyOptions, RequestOptions } from "./call.ts";
import { type RequestCallback, sendWithCallback } from "./callback_calls.ts";
import type { Caller } from "./caller.ts";
import { fanOut, type FanOutOptions, type PeerReply } from "./fan_out.ts";
import { broadcast, notify } from "./one_way.ts";
import { type CloseOptions, graceOf } from "./shutdown.ts";
import { sleep, type SleepOptions } from "./sleep.ts";

/**
 * A node that sends messages to its peers and handles messages from them. It connects to a peer
 * when first needed and reconnects by itself. Urgent, small and large (over about 64 KiB) messages
 * each have their own connection. Call `listen` to receive calls, and `shutdown` to stop.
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
  /** A read-only view of the requests that await replies. */
  readonly callbacks: Pick<RequestCallbacks, "size" | "get">;
  /** Filters for received messages, including replies. They run just before the handler. */
  readonly inboundSink: Subscribers<MessageFilter>;
  /** Filters for outgoing messages, including replies. A request that they drop times out. */
  readonly outboundSink: Subscribers<MessageFilter>;
  /** Functions that are called with the round-trip time of each reply. */
  readonly latencySubscribers: Subscribers<LatencySubscriber>;
  /** The newest messaging (protocol) version that each peer is known to support. */
  readonly versions: PeerVersions;
  /** The service's clock. Code that reads the time from it also works on virtual time in tests. */
  readonly clock: Clock;
  readonly #assembly: ServiceComponents;
  readonly #caller: Caller;

  /** Validates the options. No socket is opened until `listen` or the first call. */
  constructor(options: MessagingOptions = {}) {
    const { parts, caller } = this.#assembly = assemble(this, options);
    this.#caller = caller;
    this.clock = parts.clock;
    this.callbacks = parts.requests.callbacks;
    this.inboundSink = parts.hooks.inboundSink;
    this.outboundSink = parts.hooks.outboundSink;
    this.latencySubscribers = parts.hooks.latencySubscribers;
    this.versions = peerVersions(parts.peers);
  }

  /**
   * This node's endpoint. Reading it throws until `listen` has succeeded.
   *
   * If the node listens on every interface and has no `broadcastAddress`, this is the loopback
   * address, and each peer is told the address of the interface that faces that peer.
   */
  get address(): Endpoint {
    const { address } = this.#assembly.parts.local;
    if (address !== undefined) return address;
    throw new Error('There is no address before "await service.listen()"');
  }

  /**
   * The hook that is called for writes that may have been lost. Its initial value is the `onHint`
   * option.
   */
  get onHint(): HintHook | undefined {
    return this.#caller.hints.onHint;
  }

  set onHint(hook: HintHook | undefined) {
    checkOptional("onHint", hook, "function");
    this.#caller.hints.onHint = hook;
  }

  /**
   * Starts to accept connections on `hostname` and `port`. A service that only makes calls need not
   * listen, unless it has `duplex: false` or its peers reply by dialling back, as Cassandra does.
   */
  listen(): Promise<void> {
    return this.#assembly.lifecycle.listen();
  }

  /**
   * Resolves once a call of `listen` has succeeded, without calling `listen` itself. Rejects if
   * that call fails, or if the service is shut down.
   */
  waitUntilListening(): Promise<void> {
    return this.#assembly.lifecycle.waitUntilListening();
  }

  /** Registers the handler of a verb. Returns a function that removes the handler. */
  handle<V extends VerbLike>(
    verb: V,
    handler: NoInfer<Handler<RequestOf<V>, ResponseOf<V>>>,
    options: HandleOptions = {},
  ): () => void {
    const concurrency = concurrencyOf(options);
    const definition = this.#assembly.parts.verbs.use(verb);
    const { router } = this.#assembly.inbound;
    return router.register(definition, handler as Registration["handler"], { concurrency });
  }

  /**
   * Sends a request to the peer at `to`, and resolves to the payload of its reply. Rejects with a
   * `RequestFailure`, or with the signal's reason if the request is aborted. The request is not
   * retried.
   */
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
   * Sends the same request to several peers, encoding it once. Resolves to the replies so far as
   * soon as `required` peers have replied. Rejects with a `QuorumFailure` as soon as that has
   * become impossible. In both cases, the remaining requests are not cancelled.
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

  /**
   * Queues a `Message` for sending, without waiting for room or for a reply. Returns true if it was
   * queued, which does not guarantee delivery. Returns false if it was refused; `metrics().dropped`
   * gives the reason.
   */
  send(message: Message, to: EndpointLike, connection?: ConnectionType): boolean {
    return this.#caller.send(message, to, { connection });
  }

  /**
   * Sends a message of a one-way verb, without waiting. Returns true if it was queued, which does
   * not guarantee delivery, and false if it was refused. Await `ready` first to avoid overflowing
   * the queue.
   */
  notify<V extends VerbLike>(
    verb: V & OneWay<V>,
    payload: RequestOf<V> | Unpooled<RequestOf<V>>,
    to: EndpointLike,
    options: NotifyOptions = {},
  ): boolean {
    return notify(this.#caller, verb, payload, to, options);
  }

  /** Like `notify` for several peers, with one encoding. Returns each peer's result, in order. */
  broadcast<V extends VerbLike>(
    verb: V & OneWay<V>,
    payload: RequestOf<V> | Unpooled<RequestOf<V>>,
    peers: Iterable<EndpointLike>,
    options: NotifyOptions = {},
  ): boolean[] {
    return broadcast(this.#caller, verb, payload, peers, options);
  }

  /**
   * Sends a request, and reports its reply or its failure to `callback`.
   *
   * If the request is refused at once, `onFailure` is called before this method returns. The
   * exception is a call made from within a callback: `onFailure` is then called shortly afterwards,
   * so that retries do not recurse.
   */
  sendWithCallback<Response>(
    message: Message<unknown, Response>,
    to: EndpointLike,
    callback: NoInfer<RequestCallback<Response>>,
    connection?: ConnectionType,
  ): void {
    sendWithCallback(this.#assembly.parts, this.#caller, message, to, callback, { connection });
  }

  /**
   * Like `sendWithCallback`, for a replicated write. Call it once for each replica, with the same
   * `handler`. The handler also gets an outcome for each node in the message's `params.forwardTo`.
   * With `allowHints`, each copy that may have been lost is passed to `onHint`.
   */
  sendWriteWithCallback<Response>(
    message: Message<unknown, Response>,
    to: EndpointLike,
    handler: NoInfer<RequestCallback<Response>>,
    allowHints: boolean,
  ): void {
    sendWithCallback(this.#assembly.parts, this.#caller, message, to, handler, {
      write: true,
      allowHints,
    });
  }

  /**
   * Resolves when the send queues to a peer have room. A producer that must not lose messages to a
   * full queue should await this before each `send` or `notify`.
   */
  ready(to: EndpointLike, options?: ReadyOptions): Promise<void> {
    return this.#assembly.peerControl.ready(to, options);
  }

  /** Returns how full one connection's send queue is. The default is the small connection. */
  writability(to: EndpointLike, connection: ConnectionType = ConnectionType.SMALL): Writability {
    return this.#assembly.peerControl.writability(to, connection);
  }

  /**
   * Opens a two-way byte stream to the handler that the peer has registered under `name`. Each
   * stream has a connection of its own.
   */
  async openStream(
    name: string,
    to: EndpointLike,
    options: OpenStreamOptions = {},
  ): Promise<PeerStream> {
    return await this.#assembly.streams.openStream(name, this.#caller.endpoint(to), options);
  }

  /** Registers the handler for streams named `name`. Returns a function that removes it. */
  handleStream(name: string, handler: StreamHandler, options: StreamOptions = {}): () => void {
    return this.#assembly.streams.handleStream(name, handler, options);
  }

  /**
   * Registers the handler of a feed, which sends a sequence of items to each subscriber, like a
   * server-streaming RPC. Returns a function that removes the handler.
   */
  handleFeed<Request, Item>(
    feed: FeedDefinition<Request, Item>,
    handler: NoInfer<FeedHandler<Request, Item>>,
    options: HandleFeedOptions = {},
  ): () => void {
    return this.#assembly.streams.handleFeed(
      feed,
      handler as FeedHandler<unknown, unknown>,
      options,
    );
  }

  /**
   * Subscribes to a peer's feed. Iterate over the result once, with `for await`.
   *
   * Nothing is sent until the loop starts or `opened` is read. Leaving the loop ends the peer's
   * handler. If the feed fails, the loop throws a `RequestFailure`, or the signal's reason after an
   * abort.
   */
  subscribe<Request, Item>(
    feed: FeedDefinition<Request, Item>,
    request: NoInfer<Request | Unpooled<Request>>,
    to: EndpointLike,
    options: SubscribeOptions = {},
  ): Subscription<Item> {
    return this.#assembly.streams.subscribe(
      feed,
      request,
      () => this.#caller.endpoint(to),
      options,
    );
  }

  /** Waits on the service's clock, real or virtual. A shutdown does not end the wait early. */
  sleep(ms: number, options: SleepOptions = {}): Promise<void> {
    return sleep(this.clock, ms, options);
  }

  /** Adds an interceptor, which earlier ones wrap. Returns a function that removes it. */
  intercept(interceptor: Interceptor): () => void {
    return this.#assembly.parts.hooks.interceptors.add(interceptor);
  }

  /** Adds a listener, which is called asynchronously. Returns a function that removes it. */
  on<Name extends keyof ServiceEvents>(
    name: Name,
    listener: (event: ServiceEvents[Name]) => unknown,
  ): () => void {
    return this.#assembly.parts.events.on(name, listener);
  }

  /** Returns a snapshot of the service's metrics. */
  metrics(): Metrics {
    return this.#assembly.metrics();
  }

  /**
   * Replaces the sockets that this node has dialled to a peer, once their current writes have
   * finished. Queued messages are kept. Streams that this node opened to the peer are closed.
   */
  interruptOutbound(to: EndpointLike): void {
    this.#assembly.peerControl.interruptOutbound(to);
  }

  /**
   * Makes this node dial `preferredAddress` for `peer` from now on, and reconnects if that is a
   * change. The port defaults to the peer's. Keep using `peer` in calls. Queued messages are kept.
   */
  maybeReconnectWithNewIp(peer: EndpointLike, preferredAddress: EndpointLike): void {
    this.#assembly.peerControl.maybeReconnectWithNewIp(peer, preferredAddress);
  }

  /**
   * Closes the connections and streams that this node opened to a peer, and forgets the peer. By
   * default it first waits for work under way, as `shutdown` does. A later call to the peer
   * connects again.
   */
  closeOutbound(to: EndpointLike, options: CloseOptions = {}): Promise<void> {
    return this.#assembly.peerControl.closeOutbound(to, options);
  }

  /** Closes the connections and streams that a peer opened, and forgets it. It may reconnect. */
  removeInbound(from: EndpointLike): void {
    this.#assembly.inbound.remove(this.#caller.endpoint(from));
  }

  /**
   * Replaces any of the TLS certificate, the private key and the trusted authorities. Only new
   * connections are affected. If this method throws, the previous credentials remain in use.
   */
  reloadSslCertificates(credentials: Partial<TlsCredentials>): void {
    const { transport } = this.#assembly.parts.settings;
    if (!(transport instanceof TlsTransport)) {
      throw new Error("The service was made without the tls option");
    }
    transport.reload(credentials);
  }

  /**
   * Stops the node for good. By default the shutdown is graceful: it refuses new work, and gives
   * requests, handlers, queued messages and streams up to `timeoutMs` (5 seconds by default) to
   * finish. Unfinished work then fails as `CLOSED`.
   */
  async shutdown(options: CloseOptions = {}): Promise<void> {
    await this.#assembly.lifecycle.shutdown(graceOf(options));
  }

  /** Shuts down gracefully. It is called at the end of an `await using` block. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.shutdown();
  }
}
