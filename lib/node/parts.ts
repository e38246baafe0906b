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

/** What the message paths of one service share. */
export interface Parts {
  readonly settings: Settings;
  readonly clock: Clock;
  /** The context in which the service was made. Its loops run there, whichever call starts them. */
  readonly scope: Scope;
  readonly timers: Timers;
  /** The deadlines of queued messages. They call no code of the application, so a send may run them. */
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
  readonly buffers: Buffers;
  readonly pool: BufferPool;
}

/** The parts that a module may reach. Each names its own, and the compiler holds it to them. */
export type Uses<Name extends keyof Parts> = Pick<Parts, Name>;

/** Makes the parts of a new service. */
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
