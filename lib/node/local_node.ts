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

/** Resolves a host to its canonical IP addresses. An IP address is returned as it is. */
export async function addressesOf(transport: Transport, host: string): Promise<string[]> {
  if (isIp(host)) return [host];
  const found = await transport.resolve(host);
  if (found.length === 0) throw new Error(`Cannot resolve ${host}: it has no address`);
  return found.map(canonicalHost);
}

/**
 * The phases of a service, in order.
 *
 * - `new`: it does not listen. It can make calls as a client, but cannot receive any.
 * - `listening`: `listen` has succeeded. A client skips this phase.
 * - `draining`: a shutdown has begun. Work under way may finish, but new work is refused.
 * - `closed`: the service has stopped for good.
 */
export type Phase = "new" | "listening" | "draining" | "closed";

/** This node's own state: its phase, and the address and identity by which peers know it. */
export class LocalNode {
  /** Only the code that starts and shuts down the service, in `service/`, changes the phase. */
  phase: Phase = "new";
  /**
   * The address that this node advertises to peers. It is set by `listen`. For a node that listens
   * on every interface and has no `broadcastAddress`, it is the loopback address.
   */
  address: Endpoint | undefined;
  /** The host name from which `address` was resolved, if the options gave a name. */
  name: string | undefined;
  /**
   * Resolves when the latest `listen` has succeeded or failed. Dials wait for it, so that their
   * handshakes can include this node's address.
   */
  binding: Promise<unknown> | undefined;
  /**
   * Called for each call that the application makes in the phase `new`. It starts the upkeep that
   * `listen` would otherwise start: freeing idle peers, and keeping the process alive.
   */
  onEarlyUse: () => void = () => {};
  /**
   * Functions that are called once, just before a shutdown begins, while the service can still
   * send. They must not throw.
   */
  readonly beforeShutdown: Set<(graceful: boolean) => void> = new Set();
  /**
   * A random id that distinguishes this service from every other, including an earlier process at
   * the same address.
   */
  readonly incarnation: string;
  /** The sequence number of the link (established socket) that this node dialled most recently. */
  lastLink = 0;
  /**
   * The sequence number of the session (the state for sending to one remote process) that this node
   * created most recently.
   */
  lastSession = 0;
  /**
   * The settings for reading and writing message parameters, the optional fields of a message's
   * envelope. `bind` sets their `defaultPort` to the port that this node advertises.
   */
  readonly rules: { -readonly [Key in keyof ParamRules]: ParamRules[Key] };
  readonly #settings: Settings;
  /** The wall-clock time at which the monotonic clock read 0. */
  readonly #epoch: number;
  /**
   * The wildcard address that this node listens on. It is set only if there is no
   * `broadcastAddress`. In that case each peer is told the address of the local interface that its
   * socket uses; see `aliasOn`.
   */
  #wildcard: string | undefined;
  /** The address at which this machine can reach the listener directly. */
  #bound: Endpoint | undefined;

  constructor(settings: Settings) {
    const { limits: { maxParams, maxHeaderBytes }, clock, random } = settings;
    // On the real clock, use real randomness, since two processes may have been given the same
    // `random` seed. On a virtual clock, use `random`, so that the run can be replayed.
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

  /**
   * Converts `now`, a monotonic time, to the low 32 bits of a wall-clock timestamp. Unlike the
   * system date, the result does not jump when the date is adjusted.
   */
  monotonicTimestamp(now: number): number {
    return this.#epoch + now | 0;
  }

  /** Starts to listen on the port, and works out the address to advertise to peers. */
  async bind(): Promise<Listener> {
    const { transport, broadcastAddress, hostname } = this.#settings;
    const [ip] = await addressesOf(transport, hostname);
    const listener = await transport.listen({ hostname: ip, port: this.#settings.port });
    try {
      const reachable = !isWildcard(ip) ? ip : ip === "::" ? "::1" : "127.0.0.1";
      const advertised = broadcastAddress === undefined
        ? { hostname, port: listener.port }
        : splitEndpoint(toDialable(broadcastAddress, listener.port));
      const [advertisedIp] = broadcastAddress === undefined
        ? [reachable]
        : await addressesOf(transport, advertised.hostname);
      if (broadcastAddress === undefined && isWildcard(ip)) this.#wildcard = ip;
      this.#bound = joinEndpoint(reachable, listener.port);
      this.name = isIp(advertised.hostname) ? undefined : advertised.hostname;
      this.address = joinEndpoint(advertisedIp, this.rules.defaultPort = advertised.port);
      return listener;
    } catch (error) {
      listener.close();
      throw error;
    }
  }

  /**
   * Whether `broadcastAddress` is a host name, whose IP address may change and must be looked up
   * again from time to time.
   */
  get followsName(): boolean {
    return this.name !== undefined && this.#settings.broadcastAddress !== undefined;
  }

  /**
   * Resolves this node's own host name again. Returns whether `address` has changed as a result.
   */
  async refresh(): Promise<boolean> {
    const ips = await addressesOf(this.#settings.transport, this.name!);
    const found = ips.map((ip) => joinEndpoint(ip, this.rules.defaultPort)).filter(isDialable);
    if (found.length === 0 || found.includes(this.address!)) return false;
    this.address = found[0];
    return true;
  }

  /**
   * The addresses to try, in order, when dialling `address`. This node's advertised address may not
   * be reachable from the node itself, as behind NAT, so for that address the listener's local
   * address is tried first.
   */
  routesTo(address: Endpoint): Endpoint[] {
    return address === this.address && address !== this.#bound
      ? [this.#bound!, address]
      : [address];
  }

  /**
   * Must be called at the start of each call by the application. If the service is not listening
   * and `duplex` is off, it throws, because no reply could reach this node. `action` names the call
   * in the error.
   */
  use(action: string): void {
    if (this.phase !== "new") return;
    if (this.#settings.duplex) return this.onEarlyUse();
    throw new Error(
      `Call "await service.listen()" before ${action}: without duplex, peers answer by dialling this node`,
    );
  }

  /**
   * For a node that listens on every interface, returns the address to advertise on this socket,
   * which is that of the socket's own interface. Otherwise returns `undefined`.
   */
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
