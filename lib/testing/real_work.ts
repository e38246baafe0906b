// Finds the real timers and I/O that a program has begun. No standard interface lists them, so this
// asks each runtime in its own way, and finds nothing where there is no way.

import { createHook } from "node:async_hooks";
import { setImmediate, setTimeout } from "../base/real_time.ts";

/** What Deno's test sanitizers use. Its async hooks see timers, but no I/O. */
interface OpTracer {
  isLeakTracingEnabled(): boolean;
  setLeakTracingEnabled(enabled: boolean): void;
  /** The stack that began each unfinished operation. */
  getAllLeakTraces(): Map<unknown, string>;
}

/** A timer or a request, as an async hook sees it. */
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
/** The tracer has one switch for the process, and clocks may run side by side. */
let tracerUsers = 0;
let tracerWasOn = false;

/** True while a clock sets a timer of its own, which no clock must take for work. */
let settingOwnTimer = false;

function ownTimer(set: (callback: () => void) => unknown): Promise<void> {
  settingOwnTimer = true;
  const fired = new Promise<void>((resolve) => set(resolve));
  settingOwnTimer = false;
  return fired;
}

/** Resolves after a turn of the real event loop, in which every promise that can settle does. */
export function realTurn(): Promise<void> {
  return ownTimer(setImmediate);
}

/** Resolves after about a real millisecond. */
export function realPause(): Promise<void> {
  return ownTimer((callback) => setTimeout(callback, 1));
}

/** Watches for real work, from its construction until `stop`. */
export class RealWork {
  readonly #begun = new Map<number, { type: string; resource: AsyncResource; unsure: boolean }>();
  readonly #ignoredOps = new Set<unknown>();
  readonly #hook = createHook({
    init: (id: number, type: string, _: number, resource: AsyncResource): void => {
      if (type === "PROMISE" || settingOwnTimer) return;
      if (isTimer(type) || tracer === undefined && /REQ|CONNECTWRAP/.test(type)) {
        this.#begun.set(id, { type, resource, unsure: maybeSynchronous(type) });
      }
    },
    after: (id: number): void => {
      // An interval is not over after its callback.
      if (this.#begun.get(id)?.type !== "Timeout") this.#begun.delete(id);
    },
  }).enable();

  constructor() {
    if (tracerUsers++ === 0) tracerWasOn = tracer?.isLeakTracingEnabled() ?? false;
    tracer?.setLeakTracingEnabled(true);
    this.ignorePending();
  }

  /** Describes one piece of work that has not finished, if there is any. */
  pending(): string | undefined {
    for (const [id, { type, resource, unsure }] of this.#begun) {
      const idle = resource._destroyed || resource.hasRef?.() === false ||
        unsure && !resource.ondone;
      if (idle) this.#begun.delete(id);
      else return isTimer(type) ? "a real timer" : `real I/O (${type})`;
    }
    for (const [id, stack] of tracer?.getAllLeakTraces() ?? []) {
      if (!this.#ignoredOps.has(id)) return `real I/O, begun\n${stack}`;
    }
  }

  /** Takes all that is unfinished now for the background. */
  ignorePending(): void {
    this.#begun.clear();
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

/** Node announces synchronous crypto jobs too, and never says that they have ended. */
function maybeSynchronous(type: string): boolean {
  return type.endsWith("REQUEST") && !/webcrypto|asyncDigest/.test(new Error().stack ?? "");
}
