// The `node` folder has the state that all of a service's sending and receiving code shares.
// `Parts`, in this file, bundles that state, so start here. Then read `peers.ts` (what is known
// about each peer), `pending.ts` (requests that await replies) and `reachability.ts` (whether each
// peer is up). `options.ts`, `metrics.ts`, `events.ts`, `hooks.ts` and `interceptors.ts` define
// much of the public API.

import { BufferPool } from "../base/buffer_pool.ts";
import type { Clock } from "../base/clock.ts";
import { Progress } from "../base/progress.ts";
import { Scope } from "../base/scope.ts";
import { Timers } from "../base/timers.ts";
import { VerbRegistry } from "../message/verb_registry.ts";
import { Buffers } from "../wire/buffers.ts";
import { Totals } from "./counters.ts";
import { Events } from "./events.ts";
import { Hooks } from "./hooks.ts";
import { LocalNode } from "./local_node.ts";
import { Peers } from "./peers.ts";
import { PendingRequests } from "./pending.ts";
import { Reachability } from "./reachability.ts";
import type { Settings } from "./settings.ts";

/**
 * The components that the sending and receiving code of one service shares. Different services
 * share none of them.
 */
export interface Parts {
  readonly settings: Settings;
  readonly clock: Clock;
  /**
   * The async context in which the service was created. The service's read and write loops run in
   * this context, whichever call starts them.
   */
  readonly scope: Scope;
  readonly timers: Timers;
  /**
   * Separate timers for the deadlines of queued messages. They never call the application's code,
   * so a send that finds its queue full may safely fire those that are due, to drop expired messages.
   */
  readonly expiries: Timers;
  /** Notified whenever a piece of work finishes, so that a shutdown can wait without polling. */
  readonly progress: Progress;
  readonly local: LocalNode;
  readonly peers: Peers;
  readonly reachability: Reachability;
  readonly requests: PendingRequests;
  readonly verbs: VerbRegistry;
  readonly hooks: Hooks;
  readonly events: Events;
  readonly totals: Totals;
  /** The reusable I/O buffers in which frames are read and written. */
  readonly buffers: Buffers;
  /** The reusable buffers for the payloads of large messages. */
  readonly pool: BufferPool;
}

/**
 * The subset of {@link Parts} that a module depends on. Each module lists the parts that it uses,
 * and the compiler stops it from using any other.
 */
export type Uses<Name extends keyof Parts> = Pick<Parts, Name>;

/** Creates the parts of a new service. */
export function createParts(settings: Settings): Parts {
  const { clock } = settings;
  const scope = new Scope();
  const timers = new Timers(clock, scope);
  const progress = new Progress(clock, timers);
  const totals = new Totals();
  const parts = {
    settings,
    clock,
    scope,
    timers,
    expiries: new Timers(clock, scope),
    progress,
    local: new LocalNode(settings),
    peers: new Peers(settings.limits.maxPeers),
    requests: new PendingRequests(timers, clock, settings.random(), totals.callers, progress),
    verbs: new VerbRegistry(),
    hooks: new Hooks(),
    events: new Events(clock, scope),
    totals,
    buffers: new Buffers(),
    pool: new BufferPool(timers),
  };
  return { ...parts, reachability: new Reachability(parts) };
}
