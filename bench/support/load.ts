import { markEnd, USEFUL_MS } from "../peers/overload.ts";
import type { Call } from "../peers/peer.ts";

/** One measurement. */
export interface Load {
  size: number;
  inFlight: number;
  durationMs: number;
  /** Compressible payloads, in place of random ones. */
  text?: boolean;
  /** Also send a small urgent request this often, and report the latency of those. */
  urgentEveryMs?: number;
  /** Send this many requests a second whatever the answers, in place of keeping some in flight. */
  offered?: number;
  /** With `offered`: requests may fail, and the rate is of timely answers in the second half. */
  overload?: boolean;
}

export interface Result {
  /** Round trips a second. */
  rate: number;
  /** In microseconds; 0 where latency is not measured. */
  p50: number;
  p99: number;
  /** The processor time of all the processes for each round trip, in microseconds, where it is known. */
  processorMicros?: number;
}

export function percentile(values: readonly number[], p: number): number {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length * p / 100)] ?? 0;
}

function payloadOf(size: number, worker: number, text = false): Uint8Array {
  const payload = new Uint8Array(size);
  const row = () =>
    JSON.stringify({
      id: Math.floor(Math.random() * 1e6),
      name: "some name",
      score: Math.random(),
      active: true,
    });
  for (let at = 0; at < size;) {
    const rest = payload.subarray(at, at + 65536);
    at += text
      ? new TextEncoder().encodeInto(row(), rest).written
      : crypto.getRandomValues(rest).length;
  }
  payload.set([worker, worker >> 8], 4);
  return payload;
}

export function payloadsFor({ size, inFlight, text }: Omit<Load, "durationMs">): Uint8Array[] {
  return Array.from({ length: inFlight }, (_, worker) => payloadOf(size, worker, text));
}

/** Stamps both ends of the payload, so that a stale or another's reply cannot pass the check. */
function stamp(payload: Uint8Array): Uint8Array {
  payload[payload.length - 1] = ++payload[0];
  return payload;
}

function check(reply: Uint8Array, payload: Uint8Array): void {
  const last = payload.length - 1;
  if (
    reply.length !== payload.length || reply[0] !== payload[0] || reply[4] !== payload[4] ||
    reply[last] !== payload[last]
  ) {
    throw new Error("The echo differs from the request");
  }
}

/** Keeps each payload in flight, one round trip after another, while `more` says so. */
export async function saturate(
  call: Call,
  payloads: Uint8Array[],
  more: () => boolean,
): Promise<number> {
  let count = 0;
  await Promise.all(payloads.map(async (payload) => {
    while (more()) {
      const reply: Uint8Array & Partial<Disposable> = await call(stamp(payload));
      check(reply, payload);
      reply[Symbol.dispose]?.();
      count++;
    }
  }));
  return count;
}

/**
 * Calls `send` on a schedule, and resolves when all its calls have. Each is given the time to
 * measure from, which is its place in the schedule if it is late, so that a stall counts in full.
 */
async function onSchedule(
  everyMs: number,
  durationMs: number,
  send: (since: number, index: number) => Promise<void>,
): Promise<void> {
  const sent: Promise<void>[] = [];
  const start = performance.now();
  for (let due = start; due < start + durationMs;) {
    await new Promise((resolve) => setTimeout(resolve, 1));
    const until = Math.min(performance.now(), start + durationMs);
    for (let fresh = true; due <= until; due += everyMs, fresh = false) {
      sent.push(send(fresh ? Math.min(performance.now(), due + everyMs) : due, sent.length));
    }
  }
  await Promise.all(sent);
}

function resultOf(rate: number, latencies: number[]): Result {
  return { rate, p50: 1000 * percentile(latencies, 50), p99: 1000 * percentile(latencies, 99) };
}

async function offer(call: Call, { size, offered, overload, durationMs }: Load): Promise<Result> {
  const latencies: number[] = [];
  const start = performance.now();
  const countedMs = overload ? durationMs / 2 : durationMs;
  await onSchedule(1000 / offered!, durationMs, async (since, index) => {
    const payload = payloadOf(size, index);
    markEnd(payload, start + durationMs - performance.now());
    const reply = await (overload ? call(payload).catch(() => undefined) : call(payload));
    if (reply === undefined) return;
    const now = performance.now();
    check(reply, payload);
    const leftMs = start + durationMs - now;
    if (!overload || now - since <= USEFUL_MS && leftMs > 0 && leftMs <= countedMs) {
      latencies.push(now - since);
    }
  });
  return resultOf(1000 * latencies.length / countedMs, latencies);
}

/** Making 64 MiB anew for each measurement would leave garbage that the contender is then timed with. */
const payloadsByLoad = new Map<string, Uint8Array[]>();

export async function measure(call: Call, load: Load): Promise<Result> {
  if (load.offered !== undefined) return await offer(call, load);
  const key = `${load.size} ${load.inFlight} ${load.text}`;
  const payloads = payloadsByLoad.get(key) ?? payloadsFor(load);
  payloadsByLoad.set(key, payloads);
  const latencies: number[] = [];
  let running = true;
  const start = performance.now();
  setTimeout(() => running = false, load.durationMs);

  const urgent = load.urgentEveryMs &&
    onSchedule(load.urgentEveryMs, load.durationMs, async (since, index) => {
      const payload = payloadOf(128, index);
      check(await call(payload, true), payload);
      latencies.push(performance.now() - since);
    });

  let last = start;
  const timeEach = (): boolean => {
    const now = performance.now();
    latencies.push(now - last);
    last = now;
    return running;
  };
  const count = await saturate(call, payloads, load.inFlight === 1 ? timeEach : () => running);
  const rate = 1000 * count / (performance.now() - start);
  await urgent;
  return resultOf(rate, latencies);
}
