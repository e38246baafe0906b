// `MemoryNetwork` replaces TCP, so that a whole cluster can run in one process, deterministically,
// with injected network faults. Each of its connections is two `Pipe`s (`pipe.ts`).

import { checkKeys, checkOptional, invalid } from "../base/check.ts";
import {
  canonicalHost,
  type Endpoint,
  type EndpointLike,
  type HostAndPort,
  isIp,
  joinEndpoint,
  splitEndpoint,
  toEndpoint,
} from "../base/endpoint.ts";
import { systemError } from "../base/errors.ts";
import type { MessagingOptions } from "../node/options.ts";
import type { Listener, Socket, Transport } from "../transport/transport.ts";
import { Pipe } from "./pipe.ts";
import { seededRandom } from "./random.ts";
import { VirtualClock } from "./virtual_clock.ts";

/**
 * The delays, limits and faults of a network. Each rate is a probability, from 0 to 1, that is
 * applied to every write.
 */
export interface Faults {
  /** The minimum one-way latency, in ms. Default: 1. */
  delayMs: number;
  /** The maximum random latency, in ms, that is added to `delayMs`. Default: 0. */
  jitterMs: number;
  /** The probability that one bit of a write is flipped. Default: 0. */
  flipRate: number;
  /** The probability that a write causes its connection to be reset. Default: 0. */
  resetRate: number;
  /** The probability that a write stalls its connection until `heal` is called. Default: 0. */
  stallRate: number;
  /**
   * Simulates partial reads and writes: each transfers a random number of bytes, up to this many.
   * Default: no limit.
   */
  maxChunkBytes: number;
  /**
   * How many bytes may be in flight or unread, in each direction of a connection, before writes
   * block. Default: 256 KiB.
   */
  bufferBytes: number;
  /**
   * The bandwidth from one host to another. All connections between the two hosts share it evenly.
   * Default: no limit.
   */
  bytesPerSecond: number;
}

/** The options of a {@link MemoryNetwork}: its seed, its clock and its initial faults. */
export interface MemoryNetworkOptions extends Partial<Faults> {
  /** The seed of every random choice, in the network and in the services on it. Default: 1. */
  seed?: number;
  /** The clock that drives the network. Default: a new `VirtualClock`. */
  clock?: VirtualClock;
}

/** The options of {@link MemoryNetwork.partition}. */
export interface PartitionOptions {
  /** Whether to block only the traffic from the first host to the second. Default: false. */
  oneWay?: boolean;
}

/**
 * A handle for injecting faults into one connection. `MemoryNetwork.connections` lists it until
 * both ends have closed.
 */
export interface MemoryConnection {
  /** The host that dialled. */
  readonly from: string;
  /** The host that accepted. */
  readonly to: string;
  /**
   * While this is true, no bytes are delivered and neither end gets an error, as on a half-open TCP
   * connection.
   */
  stalled: boolean;
  /** If set, it is called with the bytes of each write by the dialling end, and may modify them. */
  tap: ((bytes: Uint8Array) => void) | undefined;
  /** Resets the connection: both ends get `ECONNRESET`, and the bytes in flight are lost. */
  reset(): void;
}

const DEFAULT_FAULTS: Faults = {
  delayMs: 1,
  jitterMs: 0,
  flipRate: 0,
  resetRate: 0,
  stallRate: 0,
  maxChunkBytes: Infinity,
  bufferBytes: 256 * 1024,
  bytesPerSecond: Infinity,
};

/**
 * When bandwidth is limited, writes are split into packets so that connections can interleave. A
 * packet is 5 ms worth of bytes, but at least this many, which is a typical TCP segment.
 */
const MIN_PACKET_BYTES = 1460;

/**
 * A simulated network that runs in memory on virtual time. Messages still pass through the real
 * codecs, frames and checksums. It opens no sockets, so it needs no Deno permissions.
 */
export class MemoryNetwork {
  /** The clock of the network and of its nodes. */
  readonly clock: VirtualClock;
  /** The current faults. A test may change them at any time. */
  readonly faults: Faults;
  /** The seeded source of every random choice. */
  readonly random: () => number;
  readonly #listeners = new Map<Endpoint, (socket: Socket) => void>();
  readonly #connections = new Set<MemoryConnection>();
  /** The routes that are blocked. A route is one direction between two hosts; see `route`. */
  readonly #partitions = new Set<string>();
  readonly #names = new Map<string, string[]>();
  /** For each route, the virtual time until which its bandwidth is taken by earlier packets. */
  readonly #busyUntil = new Map<string, number>();
  /**
   * How many times each host has crashed. A transport works only while its host's count is
   * unchanged.
   */
  readonly #crashes = new Map<string, number>();
  #nextPort = 32768;

  /** Makes an empty network. */
  constructor(options: MemoryNetworkOptions = {}) {
    checkKeys("The options object", options, ["seed", "clock", ...Object.keys(DEFAULT_FAULTS)]);
    const { seed = 1, clock = new VirtualClock(), ...faults } = options;
    this.clock = clock;
    this.random = seededRandom(seed);
    this.faults = { ...DEFAULT_FAULTS, ...faults };
    this.#bytesPerMs();
  }

  /** The open connections, oldest first. */
  get connections(): MemoryConnection[] {
    return [...this.#connections];
  }

  /**
   * Returns the options that connect a `MessagingService` to this network, at any IP address of
   * your choice.
   */
  host(
    ip: string,
  ): Required<Pick<MessagingOptions, "hostname" | "transport" | "clock" | "random">> {
    const hostname = canonicalHost(ip);
    const crashes = this.#crashes.get(hostname);
    const checkAlive = (): void => {
      if (this.#crashes.get(hostname) === crashes) return;
      throw new Error(`${hostname} has crashed; a new service needs a new call of network.host`);
    };
    const transport: Transport = {
      resolve: (name: string): Promise<string[]> => Promise.resolve(this.#names.get(name) ?? []),
      listen: ({ port }: HostAndPort): Promise<Listener> =>
        new Promise((resolve) => {
          checkAlive();
          resolve(this.#listen(hostname, port));
        }),
      connect: (to: HostAndPort, signal: AbortSignal): Promise<Socket> =>
        this.#connect(hostname, to, signal, checkAlive),
    };
    return { hostname, transport, clock: this.clock, random: this.random };
  }

  /** Makes a host name resolve to these IP addresses. */
  setName(name: string, ...ips: string[]): void {
    this.#names.set(canonicalHost(name), ips);
  }

  /**
   * Blocks the traffic between two hosts until `heal` is called. The bytes are delayed, not lost,
   * and neither end gets an error. Any port in `a` or `b` is ignored: the whole host is affected.
   * New connections between the hosts hang even with `oneWay`, because a TCP handshake needs both
   * directions.
   */
  partition(a: EndpointLike, b: EndpointLike, options: PartitionOptions = {}): void {
    checkOptional("oneWay", options.oneWay, "boolean");
    if (typeof options === "object") checkKeys("The options object", options, ["oneWay"]);
    const [from, to] = [ipOf("partition", a), ipOf("partition", b)];
    this.#partitions.add(route(from, to));
    if (!options.oneWay) this.#partitions.add(route(to, from));
  }

  /**
   * Ends the partitions and stalls between two hosts, in both directions. The bytes that were
   * blocked are then delivered.
   */
  heal(a: EndpointLike, b: EndpointLike): void;
  /** Ends every partition and every stall. The bytes that were blocked are then delivered. */
  heal(): void;
  heal(...hosts: unknown[]): void {
    let routes: string[] | undefined;
    // If `heal` is passed as a callback, it may receive unrelated arguments. Anything other than
    // two addresses therefore means "heal everything".
    if (hosts.length === 2 && hosts.every(isAddress)) {
      const [a, b] = hosts.map((host) => ipOf("heal", host));
      routes = [route(a, b), route(b, a)];
    }
    for (const direction of routes ?? [...this.#partitions]) this.#partitions.delete(direction);
    for (const connection of this.#connections) {
      if (routes?.includes(route(connection.from, connection.to)) ?? true) {
        connection.stalled = false;
      }
    }
  }

  /**
   * Simulates a crash of a host, with no graceful shutdown: its connections are reset, and its
   * ports refuse new ones. Its services can no longer reach any peer, but you must still call their
   * `shutdown`. To restart the host, create a new service with the result of a new call to `host`.
   */
  crash(host: EndpointLike): void {
    const ip = ipOf("crash", host);
    this.#crashes.set(ip, (this.#crashes.get(ip) ?? 0) + 1);
    for (const address of this.#listeners.keys()) {
      if (splitEndpoint(address).hostname === ip) this.#listeners.delete(address);
    }
    for (const connection of this.#connections) {
      if (connection.from === ip || connection.to === ip) connection.reset();
    }
  }

  #listen(hostname: string, wanted: number): Listener {
    const port = wanted || this.#port();
    const address = joinEndpoint(hostname, port);
    if (this.#listeners.has(address)) {
      throw systemError("EADDRINUSE", `Cannot listen on ${address}: the port is in use`);
    }
    const backlog: Socket[] = [];
    let wake: (() => void) | undefined;
    let closed = false;
    const onDial = (socket: Socket): void => {
      backlog.push(socket);
      wake?.();
    };
    this.#listeners.set(address, onDial);
    return {
      port,
      async accept(): Promise<Socket> {
        while (backlog.length === 0 && !closed) {
          await new Promise<void>((resolve) => wake = resolve);
        }
        if (closed) throw new Error("the listener is closed");
        return backlog.shift()!;
      },
      close: (): void => {
        if (this.#listeners.get(address) === onDial) this.#listeners.delete(address);
        closed = true;
        for (const socket of backlog.splice(0)) socket.close();
        wake?.();
      },
    };
  }

  async #connect(
    from: string,
    to: HostAndPort,
    signal: AbortSignal,
    checkAlive: () => void,
  ): Promise<Socket> {
    await this.clock.sleep(2 * this.#delay());
    // While the hosts are partitioned, retry at intervals, as TCP retransmits its SYN.
    const routes = [route(from, to.hostname), route(to.hostname, from)];
    while (routes.some((direction) => this.#partitions.has(direction)) && !signal.aborted) {
      await this.clock.sleep(200);
    }
    signal.throwIfAborted();
    checkAlive();
    const remote = joinEndpoint(to.hostname, to.port);
    const accept = this.#listeners.get(remote);
    if (accept === undefined) {
      throw systemError("ECONNREFUSED", `Cannot connect to ${remote}: connection refused`);
    }

    const local = joinEndpoint(from, this.#port());
    const [connection, out, back] = this.#createConnection(from, to.hostname);
    let open = 2;
    const end = (
      localAddress: Endpoint,
      remoteAddress: Endpoint,
      input: Pipe,
      output: Pipe,
    ): Socket => {
      let closed = false;
      return {
        localAddress,
        remoteAddress,
        read: (buffer: Uint8Array): Promise<number | null> => input.read(buffer),
        write: (bytes: Uint8Array): Promise<number> => output.write(bytes),
        close: (): void => {
          if (closed) return;
          closed = true;
          output.end(new Error("the socket is closed"));
          input.stopReading(new Error("the socket is closed"));
          if (--open === 0) this.#connections.delete(connection);
        },
      };
    };
    accept(end(remote, local, out, back));
    return end(local, remote, back, out);
  }

  #createConnection(from: string, to: string): [MemoryConnection, Pipe, Pipe] {
    const { clock, faults, random } = this;
    const chance = (rate: number): boolean => rate > 0 && random() < rate;
    const [out, back] = [route(from, to), route(to, from)];
    let stalled = false;
    const pipes = [true, false].map((outward) =>
      new Pipe({
        clock,
        canDeliver: (): boolean => !stalled && !this.#partitions.has(outward ? out : back),
        capacity: (): number => faults.bufferBytes,
        chunkSize: (available: number): number =>
          faults.maxChunkBytes === Infinity
            ? available
            : Math.min(available, 1 + Math.floor(random() * faults.maxChunkBytes)),
        transmit: (segment: Uint8Array): number => {
          if (segment.length > 0) {
            if (outward) connection.tap?.(segment);
            if (chance(faults.flipRate)) {
              segment[Math.floor(random() * segment.length)] ^= 1 << random() * 8;
            }
            if (chance(faults.stallRate)) stalled = true;
            if (chance(faults.resetRate)) clock.schedule(this.#delay(), connection.reset);
          }
          return this.#delay();
        },
        packetBytes: (): number => Math.max(MIN_PACKET_BYTES, Math.ceil(5 * this.#bytesPerMs())),
        reserveBandwidth: (bytes: number): number =>
          this.#reserveBandwidth(outward ? out : back, bytes),
      })
    );
    const connection: MemoryConnection = {
      from,
      to,
      tap: undefined,
      get stalled(): boolean {
        return stalled;
      },
      set stalled(value: boolean) {
        stalled = value;
        for (const pipe of pipes) pipe.deliver();
      },
      reset(): void {
        for (const pipe of pipes) pipe.reset(systemError("ECONNRESET", "connection reset by peer"));
      },
    };
    this.#connections.add(connection);
    return [connection, pipes[0], pipes[1]];
  }

  /** Queues `bytes` on a route, and returns the ms until the last of them has been sent. */
  #reserveBandwidth(direction: string, bytes: number): number {
    const now = this.clock.now();
    const until = Math.max(now, this.#busyUntil.get(direction) ?? now) + bytes / this.#bytesPerMs();
    this.#busyUntil.set(direction, until);
    return until - now;
  }

  #bytesPerMs(): number {
    const { bytesPerSecond } = this.faults;
    if (!(bytesPerSecond > 0)) invalid("bytesPerSecond", "a number above 0", bytesPerSecond);
    return bytesPerSecond / 1000;
  }

  #delay(): number {
    return this.faults.delayMs + this.random() * this.faults.jitterMs;
  }

  #port(): number {
    return 32768 + this.#nextPort++ % 32768;
  }
}

/** Returns the map key for the direction from one host to another. */
function route(from: string, to: string): string {
  return `${from} ${to}`;
}

function isAddress(value: unknown): value is EndpointLike {
  return typeof value === "string" || typeof (value as HostAndPort | null)?.hostname === "string";
}

function ipOf(method: string, address: EndpointLike): string {
  const { hostname } = splitEndpoint(toEndpoint(address, 1));
  if (isIp(hostname)) return hostname;
  throw new TypeError(`${method} takes IP addresses, and ${hostname} is a name`);
}
