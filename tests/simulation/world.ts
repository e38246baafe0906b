// A run's network, its processes, and its one source of chance.

import type { MessagingOptions, Transport } from "../../mod.ts";
import { MemoryNetwork } from "../../lib/testing/mod.ts";
import type { Watch } from "./feeds.ts";
import { Model } from "./model.ts";
import { Process, type Setup } from "./process.ts";

/** Addresses that lead to any node: a name with an address for each, and a TCP load balancer. */
export const NAME = "nodes.test:7000";
export const BALANCER = "127.0.9.9:7000";
/** Stands for the peers of a process's group. */
export const GROUP = "group";

/** So short that a silent link is given up in about a second. */
export const SHORT_TIMEOUTS = {
  connectMs: 500,
  handshakeMs: 500,
  backoffMaxMs: 300,
  probeAfterMs: 300,
  probeMs: 400,
  transferMs: 5000,
} satisfies MessagingOptions["timeouts"];

export class World {
  readonly network: MemoryNetwork;
  readonly model = new Model(() => this.now);
  /** The latest process on each host. */
  readonly all: Process[] = [];
  /** Every process that has run, the ended ones too. */
  readonly history: Process[] = [];
  /** The subscriptions of `feeds.ts`. */
  readonly watches: Watch[] = [];
  /** Whether a fault may have cut a link, or held one up. */
  linksDisturbed = false;
  readonly #work: Promise<unknown>[] = [];
  #inTurn: boolean;
  #dials = 0;

  constructor(seed: number) {
    this.network = new MemoryNetwork({ seed });
    this.#inTurn = this.chance(0.5);
    Object.assign(this.network.faults, {
      delayMs: this.pick([0.1, 1, 10]),
      jitterMs: this.pick([0, 1, 20]),
      maxChunkBytes: this.pick([Infinity, Infinity, 50_000]),
      bufferBytes: this.pick([60_000, 300_000]),
    });
  }

  get now(): number {
    return this.network.clock.now();
  }

  get nodes(): Process[] {
    return this.all.filter(({ setup }) => !setup.client);
  }

  sleep(ms: number): Promise<void> {
    return this.network.clock.sleep(ms);
  }

  /** Resolves to whether `done` has come to hold within `limitMs`. */
  async until(done: () => boolean, limitMs: number): Promise<boolean> {
    for (const end = this.now + limitMs; !done(); await this.sleep(100)) {
      if (this.now >= end) return false;
    }
    return true;
  }

  /** Lets work go on beside the scenario, until `finish` waits for it. */
  spawn(work: Promise<unknown>) {
    this.#work.push(work.catch((error) => this.model.expect(false, error.stack)));
  }

  async finish() {
    while (this.#work.length > 0) await Promise.all(this.#work.splice(0));
  }

  /** Starts a process on a new host, or on that of one which has ended. */
  async start(setup: Setup, previous?: Process): Promise<Process> {
    const index = previous ? this.all.indexOf(previous) : this.all.length;
    const ip = `127.0.${setup.client ? 2 : 1}.${index + 1}`;
    const host = this.network.host(ip);
    const skewMs = this.pick([0, 0, 60_000, -60_000]);
    const process = new Process(this, `${ip}#${this.history.length}`, setup, {
      ...host,
      clock: this.network.clock.skewed(() => skewMs),
      transport: this.#balanced(host.transport),
    });
    this.history.push(this.all[index] = process);
    this.model.note(`${process.name} starts: ${JSON.stringify(setup)}`);
    if (!setup.client) await process.service.listen();
    if (!setup.client && !previous) {
      const addresses = this.nodes.map(({ address }) => address);
      for (const front of [NAME, BALANCER, GROUP]) this.model.fronts.set(front, addresses);
      this.setName(this.nodes);
    }
    return process;
  }

  setName(nodes: Process[]) {
    this.network.setName(NAME.split(":")[0], ...nodes.map(({ ip }) => ip));
  }

  chance(rate: number): boolean {
    return this.network.random() < rate;
  }

  below(limit: number): number {
    return Math.floor(this.network.random() * limit);
  }

  pick<const T>(choices: readonly T[]): T {
    return choices[this.below(choices.length)];
  }

  /** Up to `count` different choices. */
  some<T>(choices: readonly T[], count: number): T[] {
    return [...new Set(Array.from({ length: count }, () => this.pick(choices)))];
  }

  /** Sends each dial of the balancer to a node, in turn or at random, or to the next if that refuses. */
  #balanced(transport: Transport): Transport {
    const connect: Transport["connect"] = async (to, ...rest) => {
      if (`${to.hostname}:${to.port}` !== BALANCER) return await transport.connect(to, ...rest);
      const ips = this.nodes.map(({ ip }) => ip);
      const first = this.#inTurn ? this.#dials++ : this.below(ips.length);
      for (let tried = 0;; tried++) {
        const node = { ...to, hostname: ips[(first + tried) % ips.length] };
        try {
          return { ...await transport.connect(node, ...rest), remoteAddress: BALANCER };
        } catch (error) {
          if (tried === ips.length - 1) throw error;
        }
      }
    };
    return { ...transport, connect };
  }
}
