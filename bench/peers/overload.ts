// What every contender does in the scenario "overload".

const WORK_MS = 5;

/** The requests a second that a handler has time for. */
export const CAPACITY = 1000 / WORK_MS;

/** An answer that takes longer is of no use. */
export const USEFUL_MS = 200;

const viewOf = (payload: Uint8Array): DataView => new DataView(payload.buffer, payload.byteOffset);

/** Marks when the measurement ends, so that a server is soon rid of its backlog after that. */
export function markEnd(payload: Uint8Array, inMs: number): void {
  viewOf(payload).setFloat64(8, Date.now() + inMs);
}

/** A pool of this many connections, each held for as long, has the same capacity as the thread. */
const POOL_SIZE = 4;
let free = POOL_SIZE;
const waiting: (() => void)[] = [];

/** The other handler: it waits for a pool, as for a database, and then echoes. */
export async function workInPool(payload: Uint8Array): Promise<Uint8Array> {
  if (free > 0) free--;
  else await new Promise<void>((resolve) => waiting.push(resolve));
  if (Date.now() <= viewOf(payload).getFloat64(8)) {
    await new Promise((resolve) => setTimeout(resolve, POOL_SIZE * WORK_MS));
  }
  const next = waiting.shift();
  if (next === undefined) free++;
  else next();
  return payload;
}

/** The handler: it holds the thread, and then echoes. */
export function work(payload: Uint8Array): Uint8Array {
  if (Date.now() > viewOf(payload).getFloat64(8)) return payload;
  for (const until = performance.now() + WORK_MS; performance.now() < until;);
  return payload;
}
