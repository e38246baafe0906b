// Clusters for tests. Each test ends with the same check: nothing is held, pending or left open.

import assert from "node:assert/strict";
import {
  bytes,
  defineVerb,
  type MessagingOptions,
  MessagingService,
  RequestFailure,
  type ServiceEvents,
  type Socket,
  text,
  type Transport,
} from "../../mod.ts";
import { MemoryNetwork, type MemoryNetworkOptions, seededRandom } from "../../lib/testing/mod.ts";
import { EVENT_NAMES } from "../../lib/node/events.ts";
import { tcpTransport } from "../../lib/transport/tcp/tcp.ts";
import { test } from "./test.ts";

export const KiB = 1024;
export const MiB = 1024 * KiB;
/** A payload for when any will do. */
export const ONE = Uint8Array.of(1);

export const Echo = defineVerb({ id: 1000, name: "ECHO_BYTES", request: bytes, response: bytes });
export const Urgent = defineVerb({
  id: 1001,
  name: "URGENT",
  request: text,
  response: text,
  priority: "urgent",
});
/** These two have no handler until a test gives them one. */
export const Work = defineVerb({ id: 1002, name: "WORK", request: bytes, response: bytes });
export const Note = defineVerb({ id: 1003, name: "NOTE", request: bytes });

type EventName = keyof ServiceEvents;

/** A service that answers `Echo` and `Urgent`, and keeps its events. */
export class TestNode extends MessagingService {
  readonly seen = Object.fromEntries(EVENT_NAMES.map((name) => [name, []])) as unknown as {
    [K in EventName]: ServiceEvents[K][];
  };

  constructor(options: MessagingOptions) {
    super(options);
    for (const name of EVENT_NAMES) this.on(name, (event) => this.seen[name].push(event as never));
    this.on("peerUp", ({ peer }) => this.reachability.push(`${peer} up`));
    this.on("peerDown", ({ peer, reason }) => this.reachability.push(`${peer} ${reason}`));
    this.handle(Echo, (payload) => payload);
    this.handle(Urgent, (payload) => payload);
  }

  next<K extends EventName>(name: K): Promise<ServiceEvents[K]> {
    return new Promise((resolve) => {
      const stop: () => void = this.on(name, (event) => (stop(), resolve(event)));
    });
  }

  get in() {
    return this.metrics().inbound[0];
  }

  get out() {
    return this.metrics().outbound[0];
  }

  /** Its `peerUp` and `peerDown` events so far. */
  readonly reachability: string[] = [];

  /** How many messages were dropped for a reason. */
  dropped(reason: string): number {
    return sum(
      this.metrics().dropped.filter((row) => row.reason === reason).map((row) => row.count),
    );
  }
}

export function sum(values: number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

export function assertIdle(service: MessagingService) {
  const { inbound, outbound, pendingCallbacks, stages, openStreams, openFeeds } = service.metrics();
  assert.equal(pendingCallbacks, 0, "a callback is pending");
  assert.equal(openStreams, 0, "a stream is open");
  assert.equal(openFeeds, 0, "a feed is open");
  for (const row of [...inbound, ...outbound]) {
    assert.equal(row.usingBytes + row.usingReserveBytes, 0, `permits are held for ${row.peer}`);
  }
  assert.equal(sum(inbound.map((row) => row.scheduledCount)), 0, "a message is scheduled");
  assert.equal(sum(outbound.map((row) => row.pendingCount)), 0, "a message is queued");
  assert.equal(sum(stages.map((row) => row.running + row.queued)), 0, "a stage is in use");
}

export class Cluster {
  readonly nodes: TestNode[] = [];
  /** Whether its nodes have duplex connections, unless they say otherwise. */
  duplex = true;
  readonly #cleanUps: (() => unknown)[] = [];

  /** Where the next node or mock goes. */
  place(): MessagingOptions & { hostname: string; port: number } {
    return { hostname: "127.0.0.1", port: 0 };
  }

  /** The transport and address of a new mock. */
  mockHost(): { transport: Transport; hostname: string; port: number } {
    return { transport: tcpTransport, ...this.place() };
  }

  async node(options: MessagingOptions = {}): Promise<TestNode> {
    const node = this.client(options);
    await node.listen();
    return node;
  }

  /** A service that does not listen. */
  client(options: MessagingOptions = {}): TestNode {
    this.nodes.push(new TestNode({ duplex: this.duplex, ...this.place(), ...options }));
    return this.nodes.at(-1)!;
  }

  async pair(options: MessagingOptions = {}): Promise<[TestNode, TestNode]> {
    return [await this.node(options), await this.node(options)];
  }

  defer(cleanUp: () => unknown) {
    this.#cleanUps.push(cleanUp);
  }

  async run(body: (cluster: this) => Promise<unknown>) {
    try {
      await body(this);
      await this.settle();
    } finally {
      await Promise.all(this.nodes.map((node) => node.shutdown({ graceful: false })));
      for (const cleanUp of this.#cleanUps) await cleanUp();
    }
    this.nodes.forEach(assertIdle);
  }

  protected settle(): Promise<void> {
    for (const node of this.nodes) assert.equal(node.callbacks.size, 0, "a callback is pending");
    return Promise.resolve();
  }
}

export class VirtualCluster extends Cluster {
  readonly network: MemoryNetwork;
  #hosts = 0;

  constructor(options: MemoryNetworkOptions) {
    super();
    this.network = new MemoryNetwork(options);
  }

  get now(): number {
    return this.network.clock.now();
  }

  sleep(ms: number): Promise<void> {
    return this.network.clock.sleep(ms);
  }

  /** The options of the host with this number. They are given out from 1 on. */
  host(number: number) {
    return { ...this.network.host(`127.0.1.${number}`), port: 7000 };
  }

  /** A node whose sockets can be killed or frozen with no goodbye, as its process could be. */
  async mortal(options: MessagingOptions = {}, host = this.place()) {
    const open: { close(): void }[] = [];
    let thawed: Promise<unknown> | undefined;
    let dead = false;
    const pass = async <T>(work: Promise<T>) => {
      await Promise.allSettled([work]);
      await thawed;
      return work;
    };
    const keep = (socket: Socket): Socket => {
      if (dead) socket.close();
      open.push(socket);
      return { ...socket, read: (buffer) => pass(socket.read(buffer)) };
    };
    const transport: Transport = {
      ...host.transport,
      connect: (...args) => host.transport.connect(...args).then(keep),
      async listen(address) {
        const listener = await host.transport.listen(address);
        open.push(listener);
        return { ...listener, accept: () => pass(listener.accept().then(keep)) };
      },
    };
    const schedule = (delayMs: number, work: () => void) => {
      let cancelled = false;
      const cancel = host.clock.schedule(
        delayMs,
        () => Promise.resolve(thawed).then(() => cancelled || work()),
      );
      return () => (cancelled = true, cancel());
    };
    const clock = { ...this.network.clock.skewed(() => 0), schedule };
    const node = await this.node({ ...host, transport, clock, ...options });
    return Object.assign(node, {
      freeze: (ms: number) => thawed = this.sleep(ms),
      kill: () => {
        dead = true;
        for (const resource of open) resource.close();
        return node.shutdown({ graceful: false });
      },
    });
  }

  /** A node that can spend time within one turn, as a long computation does. */
  async blockingNode(options: MessagingOptions = {}) {
    let blockedMs = 0;
    const clock = {
      ...this.network.clock.skewed(() => blockedMs),
      now: () => this.now + blockedMs,
    };
    const node = await this.node({ clock, ...options });
    return Object.assign(node, { block: (ms: number) => void (blockedMs += ms) });
  }

  override place() {
    return this.host(++this.#hosts);
  }

  /** Shutting down frees everything, so leaks are looked for before that, once all has expired. */
  protected override async settle() {
    await this.sleep(130_000);
    this.nodes.forEach(assertIdle);
  }
}

/** Says that a test is for one kind of connection. Otherwise it runs with each. */
type Mode = { duplex?: boolean };

function inModes(name: string, { duplex }: Mode): [name: string, duplex: boolean][] {
  return duplex === undefined
    ? [[name, true], [`${name}, without duplex`, false]]
    : [[name, duplex]];
}

/** A test on virtual time and the network in memory. */
export function simulated(
  name: string,
  body: (cluster: VirtualCluster) => Promise<unknown>,
  { duplex: only, ...options }: MemoryNetworkOptions & Mode = {},
) {
  for (const [title, duplex] of inModes(name, { duplex: only })) {
    test(title, { permissions: "none" }, async () => {
      const cluster = Object.assign(new VirtualCluster(options), { duplex });
      const { network } = cluster;
      await network.clock.run(async () => {
        await cluster.run(body);
        await cluster.sleep(1000);
      });
      assert.equal(network.connections.length, 0, "a socket is left open");
      assert.equal(network.clock.pendingTimers, 0, "a timer is left");
    });
  }
}

/** A test on real sockets. */
export function live(
  name: string,
  body: (cluster: Cluster) => Promise<unknown>,
  { duplex = true }: Mode = {},
) {
  test(name, { sanitizeResources: true }, () => Object.assign(new Cluster(), { duplex }).run(body));
}

/** The failure of a request that must fail for this reason. */
export async function failure(
  request: Promise<unknown>,
  reason: string,
  message?: RegExp,
): Promise<RequestFailure> {
  const error = await request.then(
    () => assert.fail(`It did not fail with ${reason}`),
    (error) => error,
  );
  if (!(error instanceof RequestFailure)) throw error;
  assert.equal(error.reason, reason, error.message);
  if (message) assert.match(error.message, message);
  return error;
}

/** "OK", or the reason for which a request failed. */
export function outcome(request: Promise<unknown>): Promise<string> {
  return request.then(() => "OK", (error) => error.reason ?? Promise.reject(error));
}

export function randomBytes(size: number, seed = size): Uint8Array {
  const random = seededRandom(seed);
  const words = new Uint32Array(Math.ceil(size / 4));
  for (let i = 0; i < words.length; i++) words[i] = random() * 2 ** 32;
  return new Uint8Array(words.buffer, 0, size);
}

export function textBytes(size: number): Uint8Array {
  let text = "";
  for (let row = 0; text.length < size; row++) text += `{"row":${row},"name":"node ${row % 17}"},`;
  return new TextEncoder().encode(text.slice(0, size));
}

/** Compares without printing megabytes when they differ. */
export function assertBytes(actual: Uint8Array, expected: Uint8Array) {
  assert.equal(actual.length, expected.length);
  assert.equal(actual.findIndex((byte, i) => byte !== expected[i]), -1, "the bytes differ");
}

export function times<T>(count: number, make: (index: number) => T): T[] {
  return Array.from({ length: count }, (_, index) => make(index));
}

export function never(): Promise<never> {
  return new Promise(() => {});
}

/** The same three budgets for one direction. */
export function budgets(
  connectionBytes: number,
  endpointBytes: number,
  globalBytes = endpointBytes,
) {
  return { connectionBytes, endpointBytes, globalBytes };
}
