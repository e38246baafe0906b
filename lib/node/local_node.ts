import { SystemClock } from "../base/clock.ts";
import {
  canonicalHost,
  type Endpoint,
  isDialable,
  isIp,
  isWildcard,
  joinEndpoint,
  splitEndpoint,
  toDialable,
} from "../base/endpoint.ts";
import type { ParamRules } from "../message/params.ts";
import type { Listener, Socket, Transport } from "../transport/transport.ts";
import type { Settings } from "./settings.ts";

/** The canonical IP addresses of a host, which may be one already. */
export async function addressesOf(transport: Transport, host: string): Promise<string[]> {
  if (isIp(host)) return [host];
  const found = await transport.resolve(host);
  if (found.length === 0) throw new Error(`Cannot resolve ${host}: it has no address`);
  return found.map(canonicalHost);
}

/** A service's life. Until it listens it can only ask. While it drains, it takes no more work. */
export type Phase = "new" | "listening" | "draining" | "closed";

/** This node: how far its life has come, and how peers know it. */
export class LocalNode {
  /** Only the lifecycle changes it. */
  phase: Phase = "new";
  /** Set once it listens. For a node on every interface, it is the loopback address. */
  address: Endpoint | undefined;
  /** The host name of that address, if it was given by one. */
  name: string | undefined;
  /** Settles when a `listen` that is under way has. Dials wait for it, so as to give the address. */
  binding: Promise<unknown> | undefined;
  /** Told of each call that is made before `listen`. */
  onEarlyUse: () => void = () => {};
  /** Called once when a shutdown is about to begin, while the service can still send. They must not throw. */
  readonly beforeShutdown: Set<(graceful: boolean) => void> = new Set();
  /** Tells this service from any other, an earlier one at its address included. */
  readonly incarnation: string;
  /** The numbers of the last link that it has dialled, and of its last session. */
  lastLink = 0;
  lastSession = 0;
  /** The limits on parameters. Their `defaultPort` is the port that peers dial. */
  readonly rules: { -readonly [Key in keyof ParamRules]: ParamRules[Key] };
  readonly #settings: Settings;
  readonly #epoch: number;
  /** The wildcard address, if the node has no one address that all peers can use. */
  #wildcard: string | undefined;
  /** Where the listener can be reached from this machine. */
  #bound: Endpoint | undefined;

  constructor(settings: Settings) {
    const { limits: { maxParams, maxHeaderBytes }, clock, random } = settings;
    // Only a run on another clock can be replayed, and two processes may have the same seed.
    const words = clock instanceof SystemClock
      ? crypto.getRandomValues(new Uint32Array(2))
      : Uint32Array.of(random() * 2 ** 32, random() * 2 ** 32);
    this.incarnation = Array.from(words, (word) => word.toString(16).padStart(8, "0")).join("");
    this.#settings = settings;
    this.#epoch = clock.wallTime() - clock.now();
    this.rules = { maxParams, maxHeaderBytes, defaultPort: 0 };
  }

  get stopping(): boolean {
    return this.phase === "draining" || this.phase === "closed";
  }

  /** The date as it would be if it had never been set since the start, in 32 bits. */
  steadyStamp(now: number): number {
    return this.#epoch + now | 0;
  }

  /** Binds the port. */
  async bind(): Promise<Listener> {
    const { transport, broadcastAddress, hostname } = this.#settings;
    const [ip] = await addressesOf(transport, hostname);
    const listener = await transport.listen({ hostname: ip, port: this.#settings.port });
    try {
      const reachable = !isWildcard(ip) ? ip : ip === "::" ? "::1" : "127.0.0.1";
      const told = broadcastAddress === undefined
        ? { hostname, port: listener.port }
        : splitEndpoint(toDialable(broadcastAddress, listener.port));
      const [toldIp] = broadcastAddress === undefined
        ? [reachable]
        : await addressesOf(transport, told.hostname);
      if (broadcastAddress === undefined && isWildcard(ip)) this.#wildcard = ip;
      this.#bound = joinEndpoint(reachable, listener.port);
      this.name = isIp(told.hostname) ? undefined : told.hostname;
      this.address = joinEndpoint(toldIp, this.rules.defaultPort = told.port);
      return listener;
    } catch (error) {
      listener.close();
      throw error;
    }
  }

  /** Whether the address comes from a name that may move. */
  get followsName(): boolean {
    return this.name !== undefined && this.#settings.broadcastAddress !== undefined;
  }

  /** Looks the node's own name up again. Returns whether its address has changed. */
  async refresh(): Promise<boolean> {
    const ips = await addressesOf(this.#settings.transport, this.name!);
    const found = ips.map((ip) => joinEndpoint(ip, this.rules.defaultPort)).filter(isDialable);
    if (found.length === 0 || found.includes(this.address!)) return false;
    this.address = found[0];
    return true;
  }

  /** Where to dial an address. This node's own may not lead back to it, so its listener comes first. */
  routesTo(address: Endpoint): Endpoint[] {
    return address === this.address && address !== this.#bound
      ? [this.#bound!, address]
      : [address];
  }

  /** Notes a call. Without duplex, one before `listen` is a mistake in the program. */
  use(action: string): void {
    if (this.phase !== "new") return;
    if (this.#settings.duplex) return this.onEarlyUse();
    throw new Error(
      `Call "await service.listen()" before ${action}: without duplex, peers answer by dialling this node`,
    );
  }

  /** On a node with many addresses, the one that this socket uses; otherwise `undefined`. */
  aliasOn(socket: Socket): Endpoint | undefined {
    if (this.#wildcard === undefined) return undefined;
    const { hostname } = splitEndpoint(socket.localAddress);
    if (this.#wildcard === "0.0.0.0" && hostname.includes(":")) {
      throw new Error(
        'an IPv6 peer cannot reach a node on 0.0.0.0; listen on "::" or set broadcastAddress',
      );
    }
    return joinEndpoint(hostname, this.rules.defaultPort);
  }
}
