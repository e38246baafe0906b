import {
  canonicalHost,
  type Endpoint,
  isIp,
  isWildcard,
  joinEndpoint,
  splitEndpoint,
  toDialable,
} from "../base/endpoint.ts";
import type { Listener, Socket, Transport } from "../transport/transport.ts";
import type { Settings } from "./settings.ts";

/** The canonical IP addresses of a host, which may be one already. */
export async function addressesOf(transport: Transport, host: string): Promise<string[]> {
  if (isIp(host)) return [host];
  const found = await transport.resolve(host);
  if (found.length === 0) throw new Error(`Cannot resolve ${host}: it has no address`);
  return found.map(canonicalHost);
}

/** The addresses by which peers know this node. */
export class LocalNode {
  /** The address to show. For a node on every interface, that is the loopback one. */
  readonly address: Endpoint;
  /** The port that peers dial. */
  readonly port: number;
  /** The wildcard address, if the node has no one address that all peers can use. */
  readonly #wildcard: string | undefined;

  constructor(address: Endpoint, wildcard?: string) {
    this.address = address;
    this.port = splitEndpoint(address).port;
    this.#wildcard = wildcard;
  }

  /** Binds the port. */
  static async bind(settings: Settings): Promise<[LocalNode, Listener]> {
    const { transport, broadcastAddress } = settings;
    const [hostname] = await addressesOf(transport, settings.hostname);
    const listener = await transport.listen({ hostname, port: settings.port });
    try {
      if (broadcastAddress !== undefined) {
        const broadcast = splitEndpoint(toDialable(broadcastAddress, listener.port));
        const [ip] = await addressesOf(transport, broadcast.hostname);
        return [new LocalNode(joinEndpoint(ip, broadcast.port)), listener];
      }
    } catch (error) {
      listener.close();
      throw error;
    }
    if (!isWildcard(hostname)) {
      return [new LocalNode(joinEndpoint(hostname, listener.port)), listener];
    }
    const loopback = hostname === "::" ? "::1" : "127.0.0.1";
    return [new LocalNode(joinEndpoint(loopback, listener.port), hostname), listener];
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
    return joinEndpoint(hostname, this.port);
  }
}
