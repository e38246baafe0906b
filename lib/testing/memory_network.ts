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

/** How a network misbehaves. Each rate is a chance, from 0 to 1, for every write. */
export interface Faults {
  /** The least time that bytes travel. Default: 1. */
  delayMs: number;
  /** The most that is added to it at random. Default: 0. */
  jitterMs: number;
  /** The chance that one bit is flipped. Default: 0. */
  flipRate: number;
  /** The chance that the connection is reset. Default: 0. */
  resetRate: number;
  /** The chance that the connection stalls until `heal`. Default: 0. */
  stallRate: number;
  /** The most bytes that a read or a write moves; each moves a random count. Default: no limit. */
  maxChunkBytes: number;
  /** The bytes that a connection holds before its writes block. Default: 256 KiB. */
  bufferBytes: number;
  /** What one host can send to another. Their connections share it evenly. Default: no limit. */
  bytesPerSecond: number;
}

/** What `new MemoryNetwork` takes. */
export interface MemoryNetworkOptions extends Partial<Faults> {
  /** Decides every random choice, those of the nodes included. Default: 1. */
  seed?: number;
  /** Default: a new one. */
  clock?: VirtualClock;
}

/** What `partition` takes besides the two hosts. */
export interface PartitionOptions {
  /** Holds only what the first host sends to the second. Default: false. */
  oneWay?: boolean;
}

/** A connection that at least one end still has open. */
export interface MemoryConnection {
  /** The host that dialled. */
  readonly from: string;
  /** The host that accepted. */
  readonly to: string;
  /** While true, nothing passes and neither end is told: the connection is half-open. */
  stalled: boolean;
  /** Sees each write of the dialling end, and may change its bytes. */
  tap: ((bytes: Uint8Array) => void) | undefined;
  /** Fails both ends, and loses what is on its way. */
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

/** A thin link sends packets of this size, or of 5 ms if that is more. */
const MIN_PACKET_BYTES = 1460;

/**
 * A network in memory, on virtual time. Messages still pass through the real codecs, frames and
 * checksums. It needs no permissions.
 */
export class MemoryNetwork {
  /** The clock of the network and of its nodes. */
  readonly clock: VirtualClock;
  /** The present faults, which may be changed at any time. */
  readonly faults: Faults;
  /** The seeded source of every random choice. */
  readonly random: () => number;
  readonly #listeners = new Map<Endpoint, (socket: Socket) => void>();
  readonly #wires = new Set<MemoryConnection>();
  /** The directions that are cut. */
  readonly #partitions = new Set<string>();
  readonly #names = new Map<string, string[]>();
  /** Until when each direction of a thin link is booked. */
  readonly #busyUntil = new Map<string, number>();
  /** How often each host has crashed. */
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
    return [...this.#wires];
  }

  /** The options that put a service on this network, at an IP address of your choice. */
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
   * Holds traffic between two hosts, silently, until `heal`. An endpoint stands for its whole host.
   * Dials between them hang even if one direction is open, since a handshake needs both.
   */
  partition(a: EndpointLike, b: EndpointLike, options: PartitionOptions = {}): void {
    checkOptional("oneWay", options.oneWay, "boolean");
    if (typeof options === "object") checkKeys("The options object", options, ["oneWay"]);
    const [from, to] = [ipOf("partition", a), ipOf("partition", b)];
    this.#partitions.add(route(from, to));
    if (!options.oneWay) this.#partitions.add(route(to, from));
  }

  /** Ends the partitions and stalls between two hosts, both ways. What was held arrives. */
  heal(a: EndpointLike, b: EndpointLike): void;
  /** Ends every partition and every stall. What was held arrives. */
  heal(): void;
  heal(...hosts: unknown[]): void {
    let routes: string[] | undefined;
    // As a callback it is given other arguments, which must not narrow it.
    if (hosts.length === 2 && hosts.every(isAddress)) {
      const [a, b] = hosts.map((host) => ipOf("heal", host));
      routes = [route(a, b), route(b, a)];
    }
    for (const way of routes ?? [...this.#partitions]) this.#partitions.delete(way);
    for (const wire of this.#wires) {
      if (routes?.includes(route(wire.from, wire.to)) ?? true) wire.stalled = false;
    }
  }

  /**
   * Ends a host with no goodbye: its connections are reset, and its ports refuse. Its services reach
   * nobody from then on, but still need a `shutdown`. A new one may start there, from a new `host`.
   */
  crash(host: EndpointLike): void {
    const ip = ipOf("crash", host);
    this.#crashes.set(ip, (this.#crashes.get(ip) ?? 0) + 1);
    for (const address of this.#listeners.keys()) {
      if (splitEndpoint(address).hostname === ip) this.#listeners.delete(address);
    }
    for (const wire of this.#wires) if (wire.from === ip || wire.to === ip) wire.reset();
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
    // As TCP does, try again now and then.
    const routes = [route(from, to.hostname), route(to.hostname, from)];
    while (routes.some((way) => this.#partitions.has(way)) && !signal.aborted) {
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
    const [wire, out, back] = this.#wire(from, to.hostname);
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
          if (--open === 0) this.#wires.delete(wire);
        },
      };
    };
    accept(end(remote, local, out, back));
    return end(local, remote, back, out);
  }

  #wire(from: string, to: string): [MemoryConnection, Pipe, Pipe] {
    const { clock, faults, random } = this;
    const chance = (rate: number): boolean => rate > 0 && random() < rate;
    const [out, back] = [route(from, to), route(to, from)];
    let stalled = false;
    const pipes = [true, false].map((outward) =>
      new Pipe({
        clock,
        passes: (): boolean => !stalled && !this.#partitions.has(outward ? out : back),
        capacity: (): number => faults.bufferBytes,
        portion: (available: number): number =>
          faults.maxChunkBytes === Infinity
            ? available
            : Math.min(available, 1 + Math.floor(random() * faults.maxChunkBytes)),
        transmit: (segment: Uint8Array): number => {
          if (segment.length > 0) {
            if (outward) wire.tap?.(segment);
            if (chance(faults.flipRate)) {
              segment[Math.floor(random() * segment.length)] ^= 1 << random() * 8;
            }
            if (chance(faults.stallRate)) stalled = true;
            if (chance(faults.resetRate)) clock.schedule(this.#delay(), wire.reset);
          }
          return this.#delay();
        },
        packetBytes: (): number => Math.max(MIN_PACKET_BYTES, Math.ceil(5 * this.#bytesPerMs())),
        occupy: (bytes: number): number => this.#occupy(outward ? out : back, bytes),
      })
    );
    const wire: MemoryConnection = {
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
    this.#wires.add(wire);
    return [wire, pipes[0], pipes[1]];
  }

  #occupy(way: string, bytes: number): number {
    const now = this.clock.now();
    const until = Math.max(now, this.#busyUntil.get(way) ?? now) + bytes / this.#bytesPerMs();
    this.#busyUntil.set(way, until);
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
