import { checkKeys } from "../base/check.ts";
import type { ConnectionType } from "../base/connection_type.ts";
import { type EndpointLike, splitEndpoint, toDialable } from "../base/endpoint.ts";
import { checkParent } from "../message/handler.ts";
import type { Uses } from "../node/parts.ts";
import { type Writability, writabilityOf } from "../outbound/budgets.ts";
import type { Outbound } from "../outbound/outbound.ts";
import type { ReadyOptions } from "../outbound/ready_queue.ts";
import type { Streams } from "../streams/streams.ts";
import { checkConnection } from "./call.ts";
import type { Caller } from "./caller.ts";
import { type CloseOptions, graceOf } from "./shutdown.ts";

type Needs = Uses<"local" | "peers">;

/**
 * Implements the methods of `MessagingService` that query or change this node's connections to one
 * peer. Their behaviour is documented on that class.
 */
export class PeerControl {
  readonly #parts: Needs;
  readonly #caller: Caller;
  readonly #outbound: Outbound;
  readonly #streams: Streams;

  constructor(parts: Needs, caller: Caller, outbound: Outbound, streams: Streams) {
    this.#parts = parts;
    this.#caller = caller;
    this.#outbound = outbound;
    this.#streams = streams;
  }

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

  writability(to: EndpointLike, connection: ConnectionType): Writability {
    const budget = this.#outbound.peers.get(this.#caller.endpoint(to))
      ?.budgets[checkConnection(connection) - 1];
    return writabilityOf(this.#outbound.limiter.limits.connectionBytes, budget);
  }

  interruptOutbound(to: EndpointLike): void {
    const peer = this.#caller.endpoint(to);
    this.#outbound.peers.get(peer)?.interrupt();
    this.#parts.peers.cutStreams(peer, "outbound", "interruptOutbound was called");
  }

  maybeReconnectWithNewIp(peer: EndpointLike, preferredAddress: EndpointLike): void {
    const address = this.#caller.endpoint(peer);
    const preferred = toDialable(preferredAddress, splitEndpoint(address).port);
    const { peers } = this.#parts;
    if (preferred === (peers.get(address)?.redirect ?? address)) return;
    peers.update(address, (record) => record.redirect = preferred);
    this.#streams.retireFeedConnections(address);
    this.#outbound.peers.get(address)?.interrupt();
  }

  async closeOutbound(to: EndpointLike, options: CloseOptions): Promise<void> {
    const { local } = this.#parts;
    if (local.phase === "new") local.onEarlyUse();
    const [peer, graceMs] = [this.#caller.endpoint(to), graceOf(options)];
    this.#streams.retireFeedConnections(peer);
    await this.#outbound.remove(peer, graceMs);
  }
}
