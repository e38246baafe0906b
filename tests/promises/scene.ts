// A caller and a node, joined by one path.

import assert from "node:assert/strict";
import { setEnvironmentData } from "node:worker_threads";
import { PeerGroup } from "../../lib/group/mod.ts";
import type {
  Clock,
  MessagingOptions,
  QuorumFailure,
  RequestOptions,
  Socket,
  Transport,
} from "../../mod.ts";
import { tcpTransport } from "../../lib/transport/tcp/tcp.ts";
import { startWorkers } from "../../lib/workers/mod.ts";
import { type Cluster, failure, type TestNode, VirtualCluster } from "../support/cluster.ts";
import { Ask, Feed, GATE, handlerOf, Tell } from "./handler.ts";

type Call = (scene: Scene, act: string, options: RequestOptions) => Promise<unknown>;

const request: Call = ({ caller, to }, act, options) => caller.request(Ask, act, to, options);
const only = async (items: AsyncIterable<string>) => (await Array.fromAsync(items)).join();

/** By their columns in the manual's table. Each resolves to the handler's answer, if there is one. */
export const PATHS: Record<string, Call> = {
  "Request": request,
  "One-way": ({ caller, to }, act, { timeoutMs, headers }) =>
    Promise.resolve(caller.notify(Tell, act, to, { timeoutMs, headers })),
  "Fan-out": ({ caller, to }, act, options) =>
    caller.fanOut(Ask, act, [to], options).then(
      ([{ value }]) => value,
      (error: QuorumFailure) => Promise.reject(error.failures?.get(to) ?? error),
    ),
  async Stream({ caller, to }, act, { signal, headers }) {
    const options = { signal, headers: { act, ...headers } };
    const { readable } = await caller.openStream("STREAM", to, options);
    return (await Array.fromAsync(readable)).map((chunk) => String.fromCharCode(...chunk)).join("");
  },
  "Feed": ({ caller, to }, act, { signal, headers }) =>
    only(caller.subscribe(Feed, act, to, { signal, headers })),
  "Feed of a group": ({ group }, act, { signal, headers }) =>
    only(group.subscribe(Feed, act, { signal, headers })),
  "Group": ({ group }, act, options) => group.request(Ask, act, options),
  "Worker": request,
};

/** What a promise needs to be tried. */
export interface Setup {
  node?: MessagingOptions;
  caller?: MessagingOptions;
  /** The node has no handler. */
  bare?: true;
}

export class Scene {
  readonly counters = new Int32Array(new SharedArrayBuffer(24));
  /** The sockets that the caller has dialled. */
  readonly sockets: Socket[] = [];
  /** May change what the caller writes. */
  tap = (bytes: Uint8Array) => bytes;
  /** What the caller's `authenticate` answers, and how often it has. */
  trusts = true;
  asked = 0;
  node!: TestNode;
  caller!: TestNode;
  group!: PeerGroup;
  to!: string;
  /** The caller's host. */
  home!: string;
  readonly cluster: Cluster;
  readonly path: string;
  /** While the caller is frozen, its reads and timers wait for this. */
  #thawed: Promise<unknown> | undefined;

  constructor(cluster: Cluster, path: string) {
    this.cluster = cluster;
    this.path = path;
  }

  async start(origin: string, setup: Setup) {
    const { cluster } = this;
    this.to = (this.node = await cluster.node(setup.node)).address;
    if (!setup.bare) await this.#serve(this.node, setup);
    const host: MessagingOptions = cluster.place();
    this.home = host.hostname!;
    const options = {
      ...host,
      transport: setup.node?.tls ? undefined : this.#tapped(host.transport ?? tcpTransport),
      clock: host.clock && this.#freezable(host.clock),
      authenticate: () => (this.asked++, this.trusts),
      ...setup.caller,
    };
    this.caller = origin === "node" ? await cluster.node(options) : cluster.client(options);
    this.group = new PeerGroup(this.caller, [this.to]);
    return this;
  }

  call(act: string, options: RequestOptions = {}): Promise<unknown> {
    const result = PATHS[this.path](this, act, options);
    result.catch(() => {});
    return result;
  }

  count(counter: number): number {
    return Atomics.load(this.counters, counter);
  }

  freeze(ms: number) {
    this.#thawed = this.node.sleep(ms);
  }

  openGate() {
    Atomics.store(this.counters, GATE, 1);
  }

  async until(done: () => unknown) {
    for (let tries = 0; !done(); await this.caller.sleep(2)) {
      assert(tries++ < 10_000, `It never came true: ${done}`);
    }
  }

  /** Long enough for what should not happen. On virtual time that is every retry. */
  settle(): Promise<void> {
    return this.caller.sleep(this.cluster instanceof VirtualCluster ? 15_000 : 50);
  }

  /** These two pass over a one-way message, whose sender hears nothing. */
  async succeeds(call: Promise<unknown>) {
    assert.equal(await call, this.path === "One-way" || "done");
  }

  async fails(call: Promise<unknown>, reason: string) {
    return this.path === "One-way" ? undefined : await failure(call, reason);
  }

  async #serve(node: TestNode, setup: Setup) {
    if (this.path === "Worker") {
      setEnvironmentData("COUNTERS", this.counters.buffer);
      const options = { threads: 1, concurrency: setup.node?.stages?.ask as number | undefined };
      await startWorkers(node, new URL("./worker.ts", import.meta.url), options);
      return;
    }
    const handler = handlerOf(this.counters, (ms) => node.sleep(ms));
    node.handle(Ask, handler);
    node.handle(Tell, handler);
    node.handleFeed(Feed, async function* (act, context) {
      yield await handler(act, context);
    });
    node.handleStream("STREAM", async (stream) => {
      const answer = await handler(stream.header("act")!, stream);
      await ReadableStream.from([new TextEncoder().encode(answer)]).pipeTo(stream.writable);
    });
  }

  #freezable(clock: Clock): Clock {
    const schedule = (delayMs: number, work: () => void) => {
      let cancelled = false;
      const run = () => cancelled || work();
      const cancel = clock.schedule(delayMs, () => this.#thawed?.then(run) ?? run());
      return () => (cancelled = true, cancel());
    };
    const [now, wallTime] = [() => clock.now(), () => clock.wallTime()];
    return { now, wallTime, nextTurn: () => clock.nextTurn(), schedule };
  }

  #tapped(transport: Transport): Transport {
    const connect: Transport["connect"] = async (...args) => {
      const socket = await transport.connect(...args);
      const [read, write] = [socket.read.bind(socket), socket.write.bind(socket)];
      this.sockets.push(socket);
      return Object.assign(socket, {
        // A process that wakes sees its timers before its sockets.
        read: (buffer: Uint8Array) =>
          read(buffer).finally(() => this.#thawed?.then(() => this.node.clock.nextTurn())),
        write: (bytes: Uint8Array) => write(this.tap(bytes)),
      });
    };
    return { ...transport, connect };
  }
}
