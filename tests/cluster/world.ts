// Many members and followers on the memory network, with the means to wait until their lists agree.

import assert from "node:assert/strict";
import { type Cluster, joinCluster } from "../../lib/cluster/mod.ts";
import { type MessagingOptions, MessagingService, type Socket } from "../../mod.ts";
import { MemoryNetwork, type MemoryNetworkOptions } from "../../lib/testing/mod.ts";
import { test } from "../support/test.ts";

/** A member or a follower. */
export interface Node {
  readonly ip: string;
  /** Unset for a follower. */
  readonly address: string | undefined;
  readonly service: MessagingService;
  readonly cluster: Cluster;
  /** The addresses that its list has lost, in order. */
  readonly lost: string[];
  /** How often its list has changed since it joined. */
  changes: number;
  /** The bytes that its sockets have written and read. */
  readonly traffic: { bytes: number };
}

export const ipOf = (number: number) => `10.0.${number >> 8}.${number & 255}`;
export const addressOf = (number: number) => `${ipOf(number)}:7000`;

/** What is unusual about a node. */
interface Start extends MessagingOptions {
  seeds?: string[];
  meta?: unknown;
  follower?: boolean;
  /** Runs before it joins. */
  prepare?(service: MessagingService): unknown;
}

export class World {
  readonly network: MemoryNetwork;
  readonly #services: MessagingService[] = [];

  constructor(options: MemoryNetworkOptions) {
    this.network = new MemoryNetwork(options);
  }

  get now(): number {
    return this.network.clock.now();
  }

  sleep(ms: number): Promise<void> {
    return this.network.clock.sleep(ms);
  }

  /** A service on the host with this number. It is shut down when the world ends. */
  service(number: number, options: MessagingOptions = {}, traffic = { bytes: 0 }) {
    const host = this.network.host(ipOf(number));
    const count = (socket: Socket): Socket => ({
      ...socket,
      read: (buffer) => socket.read(buffer).then((n) => (traffic.bytes += n ?? 0, n)),
      write: (bytes) => socket.write(bytes).then((n) => (traffic.bytes += n, n)),
    });
    const transport: typeof host.transport = {
      ...host.transport,
      connect: (...args) => host.transport.connect(...args).then(count),
      async listen(address) {
        const listener = await host.transport.listen(address);
        return { ...listener, accept: () => listener.accept().then(count) };
      },
    };
    this.#services.push(new MessagingService({ ...host, transport, ...options }));
    return this.#services.at(-1)!;
  }

  /** Starts a node and joins it. The seeds are hosts 1 and 2, unless it is told otherwise. */
  async start(number: number, start: Start = {}): Promise<Node> {
    const { seeds = [addressOf(1), addressOf(2)], meta, follower, prepare, ...options } = start;
    const traffic = { bytes: 0 };
    const service = this.service(number, options, traffic);
    await prepare?.(service);
    if (!follower) await service.listen();
    const cluster = await joinCluster(service, { seeds, meta });
    const address = follower ? undefined : service.address;
    const node: Node = {
      ip: ipOf(number),
      address,
      service,
      cluster,
      lost: [],
      changes: 0,
      traffic,
    };
    cluster.on("change", ({ left }) => {
      node.changes++;
      node.lost.push(...left.map(({ address }) => address));
    });
    return node;
  }

  /** Starts members on hosts 1 to `count` at once, and followers after them. */
  startAll(count: number, followers = 0, start: Start = {}): Promise<Node[]> {
    return Promise.all(
      Array.from(
        { length: count + followers },
        (_, i) => this.start(i + 1, { ...start, follower: i >= count }),
      ),
    );
  }

  /** Ends a node with no goodbye. Its ports refuse, or with `silently` its host drops every packet. */
  async crash(node: Node, silently?: { from: Node[] }) {
    if (silently) this.cut([node], silently.from);
    else this.network.crash(node.ip);
    await node.service.shutdown({ graceful: false });
  }

  /** Partitions one set of nodes from another. */
  cut(left: Node[], right: Node[]) {
    for (const a of left) for (const b of right) if (a !== b) this.network.partition(a.ip, b.ip);
  }

  /** Waits until each side's nodes list just that side's members, and returns the time since `began`. */
  async agree(limitMs: number, sides: Node[][], began = this.now): Promise<number> {
    const wanted = sides.map((side) => side.flatMap(({ address }) => address ?? []).sort());
    const isWrong = (node: Node, want: string[]) => {
      const { peers } = node.cluster;
      return peers.length !== want.length || peers.some((peer, i) => peer !== want[i]);
    };
    for (;; await this.sleep(50)) {
      const wrong = sides.map((side, i) => side.find((node) => isWrong(node, wanted[i])));
      const side = wrong.findIndex(Boolean);
      if (side < 0 && this.now - began <= limitMs) return this.now - began;
      if (this.now - began <= limitMs) continue;
      assert(side >= 0, `the lists took ${this.now - began} ms to agree`);
      const { ip, cluster } = wrong[side]!;
      assert.deepEqual(cluster.peers, wanted[side], `${ip} is wrong after ${limitMs} ms`);
    }
  }

  /** Runs `work`, and asserts that no list of these nodes changes meanwhile. */
  async steady(nodes: Node[], work: () => Promise<unknown>) {
    const before = nodes.map(({ changes }) => changes);
    await work();
    const changed = nodes.filter(({ changes }, i) => changes !== before[i]);
    assert.deepEqual(changed.map(({ ip, lost }) => `${ip} lost ${lost.at(-1)}`), []);
  }

  /** Runs `body`, shuts every service down, and checks that no socket or timer is left. */
  static async run<T>(options: MemoryNetworkOptions, body: (world: World) => Promise<T>) {
    const world = new World(options);
    const { network } = world;
    const result = await network.clock.run(async () => {
      try {
        return await body(world);
      } finally {
        await Promise.all(world.#services.map((service) => service.shutdown({ graceful: false })));
        network.heal();
        await world.sleep(1000);
      }
    }, 100 * 3_600_000);
    assert.deepEqual([network.connections.length, network.clock.pendingTimers], [0, 0]);
    return result;
  }
}

/** Defines a test that runs in a new world. */
export function inWorld(
  name: string,
  body: (world: World) => Promise<unknown>,
  options: MemoryNetworkOptions = {},
) {
  test(name, { permissions: "none" }, async () => void await World.run(options, body));
}
