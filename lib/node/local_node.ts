import {
  canonicalHost,
  type Endpoint,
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

/** A service's life. While it drains, it finishes its work and takes no more. */
export type Phase = "new" | "listening" | "draining" | "closed";

/** This node: how far its life has come, and the addresses by which peers know it. */
export class LocalNode {
  /** Only the lifecycle changes it. */
  phase: Phase = "new";
  /** Set once it listens. For a node on every interface, it is the loopback address. */
  address: Endpoint | undefined;
  /** The limits on parameters. Their `defaultPort` is the port that peers dial. */
  readonly rules: { -readonly [Key in keyof ParamRules]: ParamRules[Key] };
  readonly #settings: Settings;
  /** The wildcard address, if the node has no one address that all peers can use. */
  #wildcard: string | undefined;

  constructor(settings: Settings) {
    const { maxParams, maxHeaderBytes } = settings.limits;
    this.#settings = settings;
    this.rules = { maxParams, maxHeaderBytes, defaultPort: 0 };
  }

  get stopping(): boolean {
    return this.phase === "draining" || this.phase === "closed";
  }

  /** Binds the port. */
  async bind(): Promise<Listener> {
    const { transport, broadcastAddress } = this.#settings;
    const [hostname] = await addressesOf(transport, this.#settings.hostname);
    const listener = await transport.listen({ hostname, port: this.#settings.port });
    try {
      let ip = hostname;
      let port = listener.port;
      if (broadcastAddress !== undefined) {
        ({ hostname: ip, port } = splitEndpoint(toDialable(broadcastAddress, port)));
        [ip] = await addressesOf(transport, ip);
      } else if (isWildcard(hostname)) {
        this.#wildcard = hostname;
        ip = hostname === "::" ? "::1" : "127.0.0.1";
      }
      this.address = joinEndpoint(ip, this.rules.defaultPort = port);
      return listener;
    } catch (error) {
      listener.close();
      throw error;
    }
  }

  /** Throws before `listen`, which is a mistake in the program rather than a failure. */
  checkStarted(action: string): void {
    if (this.phase !== "new") return;
    throw new Error(
      `Call "await service.listen()" before ${action}: peers answer by dialling this node`,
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
