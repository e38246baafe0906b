// What can go wrong in a storm. Each fault ends by itself, and resolves when it has.

import { assertIdle } from "../support/cluster.ts";
import type { Process, Setup } from "./process.ts";
import type { World } from "./world.ts";

/** The grace of a close with no options, and of a client's exit. */
export const GRACE_MS = 5000;

/** Where a fault strikes: a process that is awake, and a peer that it sends to. */
export interface Target {
  world: World;
  process: Process;
  peer: string;
  /** How long it lasts, if it is of a kind that does. */
  ms: number;
  /** The setup of the process's successor. */
  next(): Setup;
}

export const FAULTS = {
  async partition({ world, process, ms }: Target) {
    const { ip } = world.pick(world.all);
    world.network.partition(process.ip, ip, { oneWay: world.chance(0.3) });
    await world.sleep(ms);
    world.network.heal(process.ip, ip);
  },
  async stall({ world, ms }: Target) {
    const wire = world.pick(world.network.connections) ?? {};
    wire.stalled = true;
    await world.sleep(ms);
    wire.stalled = false;
  },
  reset({ world }: Target) {
    const { connections } = world.network;
    for (const wire of world.some(connections, world.pick([1, 1, 8]))) wire?.reset();
  },
  flips: (target: Target) => setFor(target, "flipRate", 0.1, 0),
  resets: (target: Target) => setFor(target, "resetRate", 0.04, 0),
  async stalls(target: Target) {
    await setFor(target, "stallRate", 0.03, 0);
    target.world.network.heal();
  },
  thinLink: (target: Target) => setFor(target, "bytesPerSecond", 200_000, Infinity),
  async freeze({ process, ms }: Target) {
    process.freeze(ms);
    await process.sleep(0);
  },
  async rename({ world, ms }: Target) {
    world.setName(world.some(world.nodes, 2));
    await world.sleep(ms);
    world.setName(world.nodes);
  },
  interrupt: ({ process, peer }: Target) => process.service.interruptOutbound(peer),
  removeInbound({ world, process }: Target) {
    process.forgetful = true;
    process.service.removeInbound(world.pick(world.nodes).address);
  },
  close: (target: Target) => close(target, GRACE_MS),
  hastyClose: (target: Target) => close(target, target.world.pick([0, 200])),
  /** A node's restart, or a client's exit. */
  restart: (target: Target) => restart(target, GRACE_MS),
  hastyRestart: (target: Target) => restart(target, target.world.pick([0, 100])),
  crash(target: Target) {
    target.world.network.crash(target.process.ip);
    return restart(target, 0);
  },
};

export type Fault = keyof typeof FAULTS;

async function setFor({ world, ms }: Target, fault: string, during: number, after: number) {
  Object.assign(world.network.faults, { [fault]: during });
  await world.sleep(ms);
  Object.assign(world.network.faults, { [fault]: after });
}

function close({ process, peer }: Target, graceMs: number) {
  process.forgetful = true;
  const options = graceMs > 0 ? { timeoutMs: graceMs } : { graceful: false };
  return process.service.closeOutbound(peer, options);
}

async function restart({ world, process, ms, next }: Target, graceMs: number) {
  await process.shutdown(graceMs);
  assertIdle(process.service);
  await world.sleep(world.pick([0, ms]));
  await world.start(next(), process);
}
