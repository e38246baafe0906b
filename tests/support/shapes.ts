// A table of handlers, by the shape of their work. It is run on virtual time and on worker threads.
// Each request has TIMEOUT_MS to be answered.

export const TIMEOUT_MS = 1000;

/** How many requests a second each overloaded shape can answer. */
export const CAPACITY = 100;

/** What a handler can do. */
export interface Tools {
  sleep(ms: number): Promise<unknown>;
  /** Keeps the thread. */
  compute(ms: number): void;
  random(): number;
  /** The time since the first request. */
  seconds(): number;
}

export type Work = (context: { timeLeftMs: number; signal: AbortSignal }) => unknown;
export type Shape = (tools: Tools) => Work;

/** Lets `size` pieces of work run at once, as a database's pool does. A waiter may give up. */
export function pool(size: number) {
  const waiting = new Set<() => void>();
  return async (work: () => Promise<unknown>, signal?: AbortSignal) => {
    if (size > 0) size--;
    else {
      await new Promise<void>((resolve, reject) => {
        waiting.add(resolve);
        signal?.addEventListener("abort", () => waiting.delete(resolve) && reject(signal.reason));
      });
    }
    await work();
    const [next] = waiting;
    if (waiting.delete(next)) next();
    else size++;
  };
}

/** Makes a shape whose handlers each hold one of `size` connections for `holdMs`. */
function pooled(size: number, holdMs: (tools: Tools) => number, givesUp = false): Shape {
  return (tools) => {
    const use = pool(size);
    return ({ signal }) => use(() => tools.sleep(holdMs(tools)), givesUp ? signal : undefined);
  };
}

export interface Overloaded {
  shape: Shape;
  /** The least share of its capacity that it must answer. */
  share: number;
  /** The same on a worker, if that is less. The node learns of a worker's progress only a hop later. */
  workerShare?: number;
  /** The longest that an urgent request may wait after a sudden rise. */
  urgentMs: number;
  /** Whether it leaves the thread free. */
  waitsOnly?: boolean;
}

const WAITS = { share: 0.9, urgentMs: 30, waitsOnly: true };

/** Handlers that are offered more than they can do. */
export const OVERLOADED: Record<string, Overloaded> = {
  "computes": { shape: ({ compute }) => () => compute(10), share: 0.97, urgentMs: 30 },
  "awaits settled promises, then computes": {
    shape: ({ compute }) => () => Promise.resolve().then().then().then(() => compute(10)),
    share: 0.97,
    urgentMs: 30,
  },
  "awaits 1 ms, then computes": {
    shape: ({ sleep, compute }) => () => sleep(1).then(() => compute(10)),
    share: 0.97,
    urgentMs: 1000,
  },
  "awaits 100 ms, then computes": {
    shape: ({ sleep, compute }) => () => sleep(100).then(() => compute(10)),
    share: 0.9,
    urgentMs: 1000,
  },
  "awaits for a random time, then computes": {
    shape: ({ sleep, compute, random }) => () => sleep(20 * random()).then(() => compute(10)),
    share: 0.9,
    workerShare: 0.85,
    urgentMs: 1000,
  },
  "awaits 300 ms, then computes": {
    shape: ({ sleep, compute }) => () => sleep(300).then(() => compute(10)),
    share: 0.9,
    workerShare: 0.6,
    urgentMs: 2000,
  },
  "computes between two awaits": {
    shape: ({ sleep, compute }) => () => sleep(1).then(() => compute(10)).then(() => sleep(1)),
    share: 0.9,
    urgentMs: 1000,
  },
  "computes between two longer awaits": {
    shape: ({ sleep, compute }) => () => sleep(20).then(() => compute(10)).then(() => sleep(20)),
    share: 0.7,
    urgentMs: 5000,
  },
  "shares an await with others, then computes": {
    shape: ({ sleep, compute }) => {
      let shared: Promise<unknown> | undefined;
      return () => (shared ??= sleep(2).then(() => shared = undefined)).then(() => compute(10));
    },
    share: 0.9,
    urgentMs: 1000,
  },
  "waits for a lock": { shape: pooled(1, () => 10), ...WAITS },
  "waits for a pool of 4": { shape: pooled(4, () => 40), ...WAITS },
  "waits for a pool of 10, for random times": {
    shape: pooled(10, ({ random }) => 200 * random()),
    ...WAITS,
  },
  "waits for a pool, and gives up at its deadline": { shape: pooled(4, () => 40, true), ...WAITS },
};

/** The seconds in which a healthy shape has its trouble, if that passes. */
const [FROM, TO] = [2, 5];
const troubled = ({ seconds }: Tools) => seconds() > FROM && seconds() < TO;
const untilRecovery = (tools: Tools) => troubled(tools) ? 1000 * (TO - tools.seconds()) : 0;

/** Handlers that are slow or late, but not because of their load of 300 requests a second. */
export const HEALTHY: Record<string, Shape> = {
  "takes 700 ms": ({ sleep }) => () => sleep(700),
  "takes 700 ms, and for a while 1,500": (tools) => () => tools.sleep(troubled(tools) ? 1500 : 700),
  "takes 20 ms, and for a while 1,500": (tools) => () => tools.sleep(troubled(tools) ? 1500 : 20),
  "slows down past its timeout, and recovers": (tools) => () =>
    tools.sleep(troubled(tools) ? 500 * (tools.seconds() - FROM) : 20),
  "is a long poll that mostly lasts to its deadline": ({ sleep, random }) => ({ timeLeftMs }) =>
    sleep(random() < 0.8 ? timeLeftMs + 2 : random() * timeLeftMs),
  "is a long poll with no event for a while": (tools) => ({ timeLeftMs }) =>
    tools.sleep(troubled(tools) ? timeLeftMs + 2 : tools.random() * timeLeftMs),
  "is a long poll that computes when all wake together": (tools) => () =>
    tools.sleep(500 - 1000 * tools.seconds() % 500).then(() => tools.compute(1)),
  "hangs 6 times in 10": ({ sleep, random }) => () => sleep(random() < 0.6 ? 8000 : 20),
  "takes 3 s 7 times in 10": ({ sleep, random }) => () => sleep(random() < 0.7 ? 3000 : 20),
  "waits out an outage": (tools) => () => tools.sleep(untilRecovery(tools) + 20),
  "waits out an outage in a pool": pooled(20, (tools) => untilRecovery(tools) + 20),
  "takes 50 ms, and its thread pauses for 1.5 s": ({ sleep, compute }) => {
    let calls = 0;
    return () => (++calls === 600 && compute(1500), sleep(50));
  },
  "takes 700 ms, and its thread pauses for 1.5 s": ({ sleep, compute }) => {
    let calls = 0;
    return () => (++calls === 600 && compute(1500), sleep(700));
  },
  "takes 100 ms, and other work keeps its thread half of the time": (tools) => {
    let stalls = 0;
    return () => {
      if (tools.seconds() > 0.7 * stalls) stalls++, tools.sleep(1).then(() => tools.compute(400));
      return tools.sleep(100);
    };
  },
};
