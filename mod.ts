/**
 * Node-to-node messaging for clustered programs: typed requests with deadlines, three connections
 * to each peer (for urgent, small and large messages), checksummed frames and bounded memory, in
 * Apache Cassandra's wire format.
 *
 * A verb is a kind of message, like a method of a gRPC service. Declare one with {@link defineVerb}.
 * A {@link MessagingService} is one node, which can both handle verbs and send them to its peers.
 *
 * ```ts
 * import { defineVerb, MessagingService, text } from "@internode/messaging";
 *
 * const Greet = defineVerb({ id: 1000, name: "GREET", request: text, response: text });
 *
 * await using node = new MessagingService({ port: 0 });
 * node.handle(Greet, (name) => `Hello, ${name}`);
 * await node.listen();
 * console.log(await node.request(Greet, "world", node.address));
 * ```
 *
 * @module
 */

// This file only lists the public names. docs/architecture.md maps the folders of lib/, and follows
// one request through them.

export { type CallbackEntry, RequestCallbacks } from "./lib/base/callbacks.ts";
export type { NotifyOptions, RequestOptions } from "./lib/service/call.ts";
export type { RequestCallback } from "./lib/service/callback_calls.ts";
export type { Bytes } from "./lib/base/bytes.ts";
export type { Clock } from "./lib/base/clock.ts";
export type {
  EndpointState,
  GossipDigest,
  GossipDigestAck,
  GossipDigestAck2,
  GossipDigestSyn,
} from "./lib/codec/cassandra.ts";
export {
  bytes,
  type Codec,
  json,
  none,
  type PayloadFormat,
  type PooledBytes,
  pooledBytes,
  type StandardSchema,
  type StandardSchemaResult,
  text,
  type Unpooled,
} from "./lib/codec/codecs.ts";
export { DataInput } from "./lib/codec/data_input.ts";
export { DataOutput } from "./lib/codec/data_output.ts";
export { ValueDecoder, ValueEncoder, type ValueOptions } from "./lib/codec/values.ts";
export { type ConnectionName, ConnectionType } from "./lib/base/connection_type.ts";
export {
  type Endpoint,
  type EndpointLike,
  type HostAndPort,
  splitEndpoint,
  toEndpoint,
} from "./lib/base/endpoint.ts";
export {
  RequestFailure,
  type RequestFailureOptions,
  RequestFailureReason,
} from "./lib/base/errors.ts";
export { type FanOutOptions, type PeerReply, QuorumFailure } from "./lib/service/fan_out.ts";
export {
  type HandleOptions,
  type Handler,
  type HandlerContext,
  type NoReply,
  noReply,
} from "./lib/message/handler.ts";
export type {
  LatencySubscriber,
  MessageFilter,
  PeerVersions,
  Subscribers,
} from "./lib/node/hooks.ts";
export type {
  InboundCall,
  Interceptor,
  OpenCall,
  OutboundCall,
  StreamCall,
  StreamKind,
} from "./lib/node/interceptors.ts";
export type { CloseOptions } from "./lib/service/shutdown.ts";
export type { SleepOptions } from "./lib/service/sleep.ts";
export {
  type HeadersLike,
  Message,
  MessageFlag,
  type MessageId,
  type MessageOptions,
} from "./lib/message/message.ts";
export { MessagingService } from "./lib/service/messaging_service.ts";
export type { DropMetrics, DropReason } from "./lib/node/counters.ts";
export type { Direction, RefusalReason, ServiceEvents } from "./lib/node/events.ts";
export type {
  CallerMetrics,
  ConnectionMetrics,
  DurationMetrics,
  GroupMetrics,
  HandlerMetrics,
  InboundMetrics,
  Metrics,
  OutboundMetrics,
  PeerColumns,
  StageMetrics,
  VerbMetrics,
  VerbOutcome,
} from "./lib/node/metrics.ts";
export { prometheusHandler, prometheusText } from "./lib/observe/prometheus.ts";
export type {
  HintHook,
  Limits,
  MessagingOptions,
  PeerIdentity,
  StageOptions,
  Timeouts,
} from "./lib/node/options.ts";
export type { ReadyOptions } from "./lib/outbound/ready_queue.ts";
export type { Writability } from "./lib/outbound/budgets.ts";
export {
  type ConnectionPermits,
  type EndpointPermits,
  PermitLimiter,
  type PermitLimits,
} from "./lib/base/permits.ts";
export type { PeerStream } from "./lib/streams/byte_stream.ts";
export {
  defineFeed,
  type FeedContext,
  type FeedDefinition,
  type FeedHandler,
  type HandleFeedOptions,
  type SubscribeOptions,
} from "./lib/streams/feed.ts";
export { Topic, type TopicOptions } from "./lib/streams/feeds/topic.ts";
export type { Subscription } from "./lib/streams/subscription.ts";
export type { AcceptedStream, StreamHandler } from "./lib/streams/stream_handler.ts";
export type { OpenStreamOptions, StreamOptions } from "./lib/streams/streams.ts";
export type { TlsCredentials } from "./lib/transport/tls/credentials.ts";
export type { TlsOptions } from "./lib/transport/tls/tls.ts";
export type { Listener, PeerCertificate, Socket, Transport } from "./lib/transport/transport.ts";
export {
  defineVerb,
  type OneWay,
  type RequestOf,
  type ResponseOf,
  type TwoWay,
  type TypedVerbs,
  Verb,
  type VerbDefinition,
  type VerbLike,
  type VerbSpec,
} from "./lib/message/verb.ts";
export type { CorruptFrame, Frame, FramePayload, Framing, IntactFrame } from "./lib/wire/frame.ts";
export { FrameDecoder } from "./lib/wire/frame_decoder.ts";
export { FrameEncoder } from "./lib/wire/frame_encoder.ts";
export type { ForwardTarget, MessageParams } from "./lib/message/params.ts";
export { MessagingVersion, type VersionRange } from "./lib/codec/versions.ts";
