import { allocate, type Region } from "../base/bytes.ts";
import { type Clock, RECENT_LAG_MS, SystemClock } from "../base/clock.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { Pool } from "../base/pool.ts";
import { Timers } from "../base/timers.ts";
import type { ParamRules } from "../message/params.ts";
import { VerbRegistry } from "../message/verb_registry.ts";
import { Buffers } from "../wire/buffers.ts";
import { Totals } from "./counters.ts";
import { Events } from "./events.ts";
import { type LatencySubscriber, Sink, SubscriberList, VersionTable } from "./hooks.ts";
import { Interceptors } from "./interceptors.ts";
import type { LocalNode } from "./local_node.ts";
import { PendingRequests } from "./pending.ts";
import type { Settings } from "./settings.ts";

/** The size of the blocks that hold queued payloads. */
export const QUEUE_BLOCK_BYTES = 32 * 1024;

/** A service's life. While it drains, it finishes its work and takes no more. */
export type Phase = "new" | "listening" | "draining" | "closed";

/** What all the parts of one service share. */
export class Core {
  readonly settings: Settings;
  readonly clock: Clock;
  readonly timers: Timers;
  readonly requests: PendingRequests;
  readonly versions: VersionTable;
  /** Peers that are dialled at another address than their own. */
  readonly redirects: Map<Endpoint, Endpoint> = new Map();
  readonly verbs: VerbRegistry = new VerbRegistry();
  readonly events: Events = new Events();
  readonly totals: Totals = new Totals();
  readonly inboundSink: Sink = new Sink();
  readonly outboundSink: Sink = new Sink();
  readonly latencySubscribers: SubscriberList<LatencySubscriber> = new SubscriberList();
  readonly interceptors: Interceptors = new Interceptors();
  readonly buffers: Buffers = new Buffers();
  readonly blocks: Pool<Region> = new Pool(() => allocate(QUEUE_BLOCK_BYTES), 1024);
  phase: Phase = "new";
  /** Set once the service listens. No connection exists before that. */
  node!: LocalNode;
  rules: ParamRules;

  constructor(settings: Settings) {
    const { clock, limits } = settings;
    this.settings = settings;
    this.clock = clock;
    this.timers = new Timers(clock);
    const lagMs = clock instanceof SystemClock ? RECENT_LAG_MS : 0;
    this.requests = new PendingRequests(this.timers, () => clock.now(), lagMs, settings.random());
    this.versions = new VersionTable(2 * limits.maxPeers);
    this.rules = {
      maxParams: limits.maxParams,
      maxHeaderBytes: limits.maxHeaderBytes,
      defaultPort: 0,
    };
  }

  startListening(node: LocalNode): void {
    this.node = node;
    this.rules = { ...this.rules, defaultPort: node.port };
    this.phase = "listening";
  }

  /** The time to within a millisecond, never ahead, for where it is read for every message. */
  recentTime(): number {
    return this.clock instanceof SystemClock ? this.clock.recent() : this.clock.now();
  }

  /** Throws before `listen`, which is a mistake in the program rather than a failure. */
  checkStarted(action: string): void {
    if (this.phase !== "new") return;
    throw new Error(
      `Call "await service.listen()" before ${action}: peers answer by dialling this node`,
    );
  }

  freeBuffers(): void {
    this.buffers.clear();
    this.blocks.clear();
  }
}
