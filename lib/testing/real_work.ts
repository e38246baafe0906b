// Detects "real work": real timers and real I/O that the program has started and that have not
// finished. The virtual clock must not jump ahead while such work is pending. No standard API lists
// it, so this file uses async hooks and, on Deno, an internal API. On a runtime that supports
// neither, it detects nothing.

import { createHook } from "node:async_hooks";
import { setImmediate, setTimeout } from "../base/real_time.ts";

/**
 * The internal API behind Deno's test sanitizers, which lists unfinished operations. It is needed
 * because Deno's async hooks report timers but not I/O.
 */
interface OpTracer {
  isLeakTracingEnabled(): boolean;
  setLeakTracingEnabled(enabled: boolean): void;
  /** The stack trace at which each unfinished operation was started. */
  getAllLeakTraces(): Map<unknown, string>;
}

/** The fields that this file reads from a timer or an I/O request that an async hook reports. */
interface AsyncResource {
  readonly _destroyed?: boolean;
  readonly ondone?: unknown;
  hasRef?(): boolean;
}

function findTracer(): OpTracer | undefined {
  const deno = Reflect.get(globalThis, "Deno") as Record<PropertyKey, unknown> | undefined;
  const { core } = (deno?.[deno.internal as symbol] ?? {}) as { core?: OpTracer };
  const methods = [core?.isLeakTracingEnabled, core?.setLeakTracingEnabled, core?.getAllLeakTraces];
  return methods.every((method) => typeof method === "function") ? core : undefined;
}

const tracer: OpTracer | undefined = findTracer();
/**
 * How many `RealWork` instances are using the tracer. Tracing is one switch for the whole process
 * and several clocks may run at once, so the last user restores the switch to `tracerWasOn`.
 */
let tracerUsers = 0;
let tracerWasOn = false;

/** True while a virtual clock sets a real timer for itself, which must not count as real work. */
let settingOwnTimer = false;

function ownTimer(set: (callback: () => void) => unknown): Promise<void> {
  settingOwnTimer = true;
  const fired = new Promise<void>((resolve) => set(resolve));
  settingOwnTimer = false;
  return fired;
}

/** Resolves after one iteration of the real event loop, when all queued microtasks have run. */
export function realTurn(): Promise<void> {
  return ownTimer(setImmediate);
}

/** Resolves after about a real millisecond. */
export function realPause(): Promise<void> {
  return ownTimer((callback) => setTimeout(callback, 1));
}

/** Tracks the real timers and I/O that are started between its construction and `stop`. */
export class RealWork {
  readonly #started = new Map<
    number,
    { type: string; resource: AsyncResource; mayBeSync: boolean }
  >();
  readonly #ignoredOps = new Set<unknown>();
  readonly #hook = createHook({
    init: (id: number, type: string, _: number, resource: AsyncResource): void => {
      if (type === "PROMISE" || settingOwnTimer) return;
      if (isTimer(type) || tracer === undefined && /REQ|CONNECTWRAP/.test(type)) {
        this.#started.set(id, { type, resource, mayBeSync: maybeSynchronous(type) });
      }
    },
    after: (id: number): void => {
      // A "Timeout" may be an interval, which is still pending after its callback has run.
      // `pending` removes it once it has been destroyed.
      if (this.#started.get(id)?.type !== "Timeout") this.#started.delete(id);
    },
  }).enable();

  constructor() {
    if (tracerUsers++ === 0) tracerWasOn = tracer?.isLeakTracingEnabled() ?? false;
    tracer?.setLeakTracingEnabled(true);
    this.ignorePending();
  }

  /**
   * Returns a description of one unfinished timer or I/O operation, or `undefined` if there is
   * none.
   */
  pending(): string | undefined {
    for (const [id, { type, resource, mayBeSync }] of this.#started) {
      const idle = resource._destroyed || resource.hasRef?.() === false ||
        mayBeSync && !resource.ondone;
      if (idle) this.#started.delete(id);
      else return isTimer(type) ? "a real timer" : `real I/O (${type})`;
    }
    for (const [id, stack] of tracer?.getAllLeakTraces() ?? []) {
      if (!this.#ignoredOps.has(id)) return `real I/O, begun\n${stack}`;
    }
  }

  /** Treats everything that is unfinished now as background work, which `pending` never reports. */
  ignorePending(): void {
    this.#started.clear();
    for (const id of tracer?.getAllLeakTraces().keys() ?? []) this.#ignoredOps.add(id);
  }

  stop(): void {
    this.#hook.disable();
    if (--tracerUsers === 0) tracer?.setLeakTracingEnabled(tracerWasOn);
  }
}

function isTimer(type: string): boolean {
  return type === "Timeout" || type === "Immediate";
}

/**
 * Whether a resource may be a synchronous crypto job. Node reports synchronous jobs to async hooks
 * too, but never reports their end, so they would look pending for ever. `pending` counts a crypto
 * job only if it has an `ondone` callback, as an asynchronous job does. WebCrypto jobs are always
 * asynchronous.
 */
function maybeSynchronous(type: string): boolean {
  return type.endsWith("REQUEST") && !/webcrypto|asyncDigest/.test(new Error().stack ?? "");
}
