// Processor time on the virtual clock, for one node of a network in memory.

import type { Clock, Socket, Transport } from "../../mod.ts";

/**
 * Gives a host a processor of its own. A handler that calls `spend` moves the node's clock on at
 * once, and the node's timers and sockets then stand still until the network's time has caught up.
 */
export function withProcessor<Host extends { clock: Clock; transport: Transport }>(host: Host) {
  const { clock: base, transport: wires } = host;
  let busyUntil = -Infinity;
  const now = () => Math.max(base.now(), busyUntil);
  /** What is due and waits for the processor, in order. */
  const due = new Set<() => void>();
  let waking = false;
  /** The writes that wait for it. They leave before anything else runs. */
  let writes = 0;
  const runFirst = () => {
    const aheadMs = busyUntil - base.now();
    const [first] = aheadMs > 1e-6 || writes > 0 ? [] : due;
    if (first !== undefined) due.delete(first);
    waking = due.size > 0;
    if (waking) base.schedule(aheadMs, runFirst);
    first?.();
  };
  const whenDue = (work: () => void) => {
    due.add(work);
    if (!waking) runFirst();
  };
  const schedule = (delayMs: number, callback: () => void) => {
    const work = () => callback();
    const cancel = base.schedule(now() - base.now() + delayMs, () => whenDue(work));
    return () => (cancel(), void due.delete(work));
  };
  const nextTurn = () => new Promise<void>((resolve) => schedule(0, resolve));
  const whenFree = async <T>(work: Promise<T>) => {
    await Promise.allSettled([work]);
    await new Promise<void>((resolve) => whenDue(resolve));
    return work;
  };
  const slowed = (socket: Socket): Socket => ({
    ...socket,
    read: (buffer) => whenFree(socket.read(buffer)),
    async write(bytes) {
      const aheadMs = busyUntil - base.now();
      if (aheadMs > 0) {
        writes++;
        await new Promise<void>((resolve) => base.schedule(aheadMs, resolve));
        writes--;
      }
      return socket.write(bytes);
    },
  });
  const transport: Transport = {
    ...wires,
    connect: (...args) => whenFree(wires.connect(...args).then(slowed)),
    async listen(address) {
      const listener = await wires.listen(address);
      return { ...listener, accept: () => whenFree(listener.accept().then(slowed)) };
    },
  };
  const wallTime = () => base.wallTime() + Math.floor(now() - base.now());
  return {
    options: { ...host, transport, clock: { now, wallTime, schedule, nextTurn } },
    spend: (ms: number) => void (busyUntil = now() + ms),
  };
}
