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
}

export interface Result {
  /** Round trips a second. */
  rate: number;
  /** In microseconds; 0 where latency is not measured. */
  p50: number;
  p99: number;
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

export async function measure(call: Call, load: Load): Promise<Result> {
  const payloads = payloadsFor(load);
  const latencies: number[] = [];
  const urgent: Promise<void>[] = [];
  let running = true;
  const start = performance.now();
  setTimeout(() => running = false, load.durationMs);

  // Urgent requests keep to a schedule, and are timed from it, so that a stall counts in full.
  let due = start;
  const ticker = load.urgentEveryMs === undefined ? undefined : setInterval(() => {
    for (
      let fresh = true;
      running && due <= performance.now();
      due += load.urgentEveryMs!, fresh = false
    ) {
      const since = fresh ? Math.min(performance.now(), due + load.urgentEveryMs!) : due;
      const payload = payloadOf(128, urgent.length);
      urgent.push(
        call(payload, true).then((reply) => {
          check(reply, payload);
          latencies.push(performance.now() - since);
        }),
      );
    }
  }, 1);

  let last = start;
  const timeEach = (): boolean => {
    const now = performance.now();
    latencies.push(now - last);
    last = now;
    return running;
  };
  const count = await saturate(call, payloads, load.inFlight === 1 ? timeEach : () => running);
  const rate = 1000 * count / (performance.now() - start);
  clearInterval(ticker);
  await Promise.all(urgent);
  return { rate, p50: 1000 * percentile(latencies, 50), p99: 1000 * percentile(latencies, 99) };
}
