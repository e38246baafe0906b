// Dials a peer: resolves its name, connects to its addresses with staggered attempts (as in Happy
// Eyeballs), and performs the dialler's side of the handshake. Start at `dial`. If both ends run
// this library, the socket is duplex, and the handshake ends with each end sending a "hello" that
// describes itself.

import { type Endpoint, isDialable, isIp, joinEndpoint, splitEndpoint } from "../base/endpoint.ts";
import { codeOf } from "../base/errors.ts";
import { stagger } from "../base/stagger.ts";
import { addressesOf } from "../node/local_node.ts";
import type { Parts } from "../node/parts.ts";
import { idleBeatMs } from "../node/settings.ts";
import type { Socket } from "../transport/transport.ts";
import type { Framing } from "../wire/frame.ts";
import { initiate } from "../wire/handshake.ts";
import { closedInHandshake, type Purpose } from "../wire/handshake_messages.ts";
import { encodeHello, type Hello, readHello } from "../wire/hello.ts";
import { ReadBuffer, writeAll } from "../wire/read_buffer.ts";
import {
  authenticate,
  clusterMismatch,
  defaultFraming,
  type Handshake,
  ownHello,
} from "./admission.ts";

/**
 * How long one address of a name is tried alone before the next is dialled in parallel. RFC 8305
 * (Happy Eyeballs) recommends this value.
 */
const NEXT_ADDRESS_MS = 250;

/**
 * TCP backs off exponentially when a SYN gets no answer, so it is slow to notice that the network
 * is back. A fresh connect is therefore started every `REDIAL_MS`, up to `MAX_CONNECTS` connects in
 * all.
 */
const REDIAL_MS = 1000;
const MAX_CONNECTS = 5;

/**
 * The error codes of a failed connect that show the state of the peer's port. Any other code, such
 * as an unreachable network, is no evidence about the peer's process.
 */
const FAILURES: ReadonlyMap<string | undefined, Answer["failure"]> = new Map([
  ["ECONNREFUSED", "refused"],
  ["ECONNRESET", "hungUp"],
  ["EPIPE", "hungUp"],
]);

/** The peer to dial, and the kind of socket to ask for. */
export interface DialTarget {
  readonly peer: Endpoint;
  readonly purpose: Purpose;
  /**
   * True for a side link: an extra socket besides the peer's urgent, small and large connections.
   * It becomes `Handshake.isSideLink`.
   */
  readonly side?: boolean;
  /** If set, only this IP address and port is dialled, and the peer's name is not resolved. */
  readonly address?: Endpoint;
  /**
   * The hello's `to` field, by which the acceptor groups the links of one session. Default: `peer`.
   */
  readonly to?: string;
  /** Returns the address that this node gives as its own, or `undefined` if it does not listen. */
  claim(socket: Socket): Endpoint | undefined;
  /** The sort key for the addresses of a name. An address with a lower rank is dialled first. */
  rank?(address: Endpoint): number;
  /**
   * Called for each service that answers the handshake, even if the socket is then discarded. Also
   * called for each address that refuses the connection or hangs up during the handshake.
   */
  onAnswer?(answer: Answer): void;
}

/** What a dial found at one address: a service, with its hello if it is duplex, or a failure. */
export interface Answer extends Pick<Dialled, "address" | "resolved" | "hello"> {
  /**
   * Set if no service answered. `refused` means that the port refused the connection. `hungUp`
   * means that the connection was reset, or that the handshake failed other than by a timeout.
   */
  readonly failure?: "refused" | "hungUp";
}

/** A socket that this node has dialled, and whose handshake is complete. */
export interface Dialled extends Handshake {
  /**
   * The IP address and port that was dialled, and all addresses that the peer's name resolved to.
   */
  readonly address: Endpoint;
  readonly resolved: readonly Endpoint[];
  /**
   * The link number that this node sent in its hello. Each socket gets a new number, even among the
   * parallel attempts of one dial.
   */
  readonly number: number;
}

/** One of the addresses at which a target may be reached, with the settings for dialling it. */
interface Candidate extends DialTarget {
  readonly address: Endpoint;
  readonly resolved: readonly Endpoint[];
  /** The host names to verify the peer's TLS certificate against. Any one of them is enough. */
  readonly hosts: readonly string[];
  /** The frame format that the `framing` option chose, if that option is set. */
  readonly framing: Framing | undefined;
}

/**
 * The error for a peer that is not duplex when this node does not listen. Such a peer sends its
 * replies by dialling back, so no reply could ever arrive.
 */
export class MustListenError extends Error {
  constructor() {
    super(
      'the peer has no duplex connections, so it answers by dialling back; call "await service.listen()" first',
    );
  }
}

/** Resolves a peer to the IP addresses and ports to dial. Results are not cached. */
export async function resolvePeer(
  parts: Parts,
  peer: Endpoint,
  signal: AbortSignal = new AbortController().signal,
): Promise<Endpoint[]> {
  const { hostname, port } = splitEndpoint(parts.peers.get(peer)?.redirect ?? peer);
  const ips = await lookUp(parts, hostname, signal);
  const usable = [...new Set(ips)].map((ip) => joinEndpoint(ip, port)).filter(isDialable);
  if (usable.length > 0) {
    return alternateFamilies(usable).flatMap((address) => parts.local.routesTo(address));
  }
  throw new Error(`${hostname} resolves only to unspecified or multicast addresses`);
}

function lookUp(parts: Parts, host: string, signal: AbortSignal): Promise<string[]> {
  const { timers, settings: { transport, timeouts } } = parts;
  const found = addressesOf(transport, host);
  return timers.limit(found, timeouts.connectMs, `resolving ${host}`, signal);
}

/** Interleaves IPv4 and IPv6 addresses, so that if one family is broken the other is tried soon. */
function alternateFamilies(addresses: readonly Endpoint[]): Endpoint[] {
  const isV6 = (address: Endpoint): boolean => address.startsWith("[");
  const first = addresses.filter((address) => isV6(address) === isV6(addresses[0]));
  const second = addresses.filter((address) => !first.includes(address));
  return addresses.flatMap((_, index) => [first[index] ?? [], second[index] ?? []].flat());
}

/**
 * Dials a peer, and resolves to the first socket that completes its handshake with a usable peer.
 * All the other sockets that it opened are closed.
 */
export async function dial(
  parts: Parts,
  target: DialTarget,
  signal: AbortSignal,
): Promise<Dialled> {
  const { timers, local, settings, scope } = parts;
  const { peer, purpose, address, rank = (): number => 0 } = target;
  // This await also keeps the application's `framing` function from running inside a send.
  await local.binding;
  const framing = purpose === "stream" ? "unprotected" : scope.run(settings.framing, peer);
  const resolved = address ? [address] : await resolvePeer(parts, peer, signal);
  resolved.sort((a, b) => rank(a) - rank(b));
  const hosts = await certifiedHosts(parts, peer, signal);
  let lastResort: Dialled | undefined;
  const attempts = resolved.map((address) => async (signal: AbortSignal): Promise<Dialled> => {
    const dialled = await reach(parts, { ...target, address, resolved, hosts, framing }, signal);
    if (resolved.length === 1 || await isFullyUsable(parts, dialled, signal) || signal.aborted) {
      return dialled;
    }
    lastResort?.socket.close();
    lastResort = dialled;
    throw new Error("the peer is shutting down, or was refused");
  });
  try {
    const discard = ({ socket }: Dialled): void => socket.close();
    const dialled = await stagger(timers, attempts, { delayMs: NEXT_ADDRESS_MS, discard }, signal);
    lastResort?.socket.close();
    return dialled;
  } catch (error) {
    if (lastResort === undefined) throw error;
    return lastResort;
  }
}

/**
 * Returns the host names to verify the peer's TLS certificate against. Any one of them is enough.
 *
 * If a peer group found the peer by resolving a name, the certificate must have that name.
 * Otherwise the certificate may have the host that the caller gave, or the name that the peer
 * announced in an earlier hello. Any cluster member can announce any name, so an announced name
 * counts only if it resolves to the address that is being dialled.
 */
async function certifiedHosts(
  parts: Parts,
  peer: Endpoint,
  signal: AbortSignal,
): Promise<string[]> {
  const { peers } = parts;
  const asked = [...peers.groups.values()].flatMap((group) => group.nameOf(peer) ?? []);
  if (asked.length > 0) return [...new Set(asked)];
  const { hostname } = splitEndpoint(peer);
  const { name, redirect } = peers.get(peer) ?? {};
  if (name === undefined || redirect !== undefined) return [hostname];
  const ips = await lookUp(parts, name, signal).catch((): string[] => []);
  return ips.includes(hostname) ? [name, hostname] : [hostname];
}

/**
 * Returns false if the peer is shutting down, or if `authenticate` refuses the peer, in which case
 * this node would not accept its replies. `dial` uses such a socket only if no other address works.
 */
async function isFullyUsable(
  parts: Parts,
  dialled: Dialled,
  signal: AbortSignal,
): Promise<boolean> {
  const { hello, socket, isSideLink } = dialled;
  if (hello === undefined || hello.leaving || socket.encrypted || isSideLink) {
    return !hello?.leaving;
  }
  return await authenticateDialled(parts, dialled, signal).then(() => true, () => false);
}

/** Connects to one address and performs the handshake. */
async function reach(parts: Parts, candidate: Candidate, signal: AbortSignal): Promise<Dialled> {
  const { timers, peers, settings: { timeouts } } = parts;
  // The first handshake may reveal that the peer needs another messaging version. The second round
  // then dials again with that version.
  for (let round = 0; round < 2; round++) {
    const socket = await connect(parts, candidate, signal);
    try {
      const work = shakeHands(parts, candidate, socket);
      const reached = await timers.limit(work, timeouts.handshakeMs, "the handshake", signal);
      if (reached !== undefined) return reached;
    } catch (error) {
      // Forget the peer's cached version. The peer may have restarted with another version, and may
      // be refusing the cached one.
      if (!signal.aborted) peers.update(candidate.peer, (record) => record.version = undefined);
      if (!signal.aborted && (error as Error | undefined)?.name !== "TimeoutError") {
        reportFailure(candidate, "hungUp");
      }
      socket.close();
      throw error;
    }
    socket.close();
  }
  throw new Error("the peer named a different messaging version in each handshake");
}

/** Opens a socket to one address. With TLS, each of `hosts` is tried until one is verified. */
async function connect(parts: Parts, candidate: Candidate, signal: AbortSignal): Promise<Socket> {
  const { address, hosts } = candidate;
  const { timers, settings: { transport, timeouts: { connectMs } } } = parts;
  const attempt = async (signal: AbortSignal, [host, ...others] = hosts): Promise<Socket> => {
    try {
      return await transport.connect(splitEndpoint(address), signal, host);
    } catch (error) {
      // A custom transport may wrap the system's error, so check the cause too.
      const failure = FAILURES.get(codeOf(error) ?? codeOf((error as Error | undefined)?.cause));
      if (signal.aborted) throw error;
      if (failure !== undefined) reportFailure(candidate, failure);
      if (failure === "refused" || others.length === 0) throw error;
      return await attempt(signal, others);
    }
  };
  const all = new AbortController();
  const discard = (late: Socket): void => late.close();
  const options = { delayMs: REDIAL_MS, failTogether: true, discard };
  const connecting = stagger(timers, Array(MAX_CONNECTS).fill(attempt), options, all.signal);
  try {
    return await timers.limit(connecting, connectMs, `connecting to ${address}`, signal);
  } catch (error) {
    all.abort(error);
    connecting.then(discard, () => {});
    throw error;
  }
}

function reportFailure(
  { address, resolved, onAnswer }: Candidate,
  failure: Answer["failure"],
): void {
  onAnswer?.({ address, resolved, hello: undefined, failure });
}

/**
 * Performs the dialler's side of the handshake. Resolves to `undefined` if the peer must be dialled
 * again with another messaging version.
 */
async function shakeHands(
  parts: Parts,
  candidate: Candidate,
  socket: Socket,
): Promise<Dialled | undefined> {
  const { clock, local, peers, buffers, settings: { versions, duplex, timeouts } } = parts;
  const { peer, to = peer, purpose, side = false, address, resolved } = candidate;
  const input = new ReadBuffer(socket, buffers);
  const from = candidate.claim(socket);
  const number = local.lastLink = (local.lastLink + 1) % 2 ** 31;
  // The Initiate, the first handshake message, must hold an address even if this node does not
  // listen. Cassandra remembers every address that it sees, so the placeholder always has port 1.
  const claimed = from ?? joinEndpoint(splitEndpoint(socket.localAddress).hostname, 1);
  const began = clock.now();
  const offer = { purpose, framing: candidate.framing ?? "crc", versions, duplex, from: claimed };
  const outcome = await initiate({ input, output: socket }, offer, peers.get(peer)?.version);
  const { version, peerMax } = outcome;
  const rttMs = clock.now() - began;
  peers.update(peer, (record) => record.version = peerMax);
  if (version === undefined) return undefined;
  const framing = outcome.duplex ? candidate.framing ?? defaultFraming(socket) : offer.framing;
  let hello: Hello | undefined;
  if (outcome.duplex) {
    const own = {
      to,
      link: number,
      heartbeatMs: idleBeatMs(timeouts),
      side,
      leaving: local.stopping,
    };
    await writeAll(socket, encodeHello({ ...ownHello(parts, framing, from), ...own }));
    if (!await input.fill(1)) throw closedInHandshake();
    hello = await readHello(input);
  }
  candidate.onAnswer?.({ address, resolved, hello });
  const mismatch = hello && clusterMismatch(parts, hello);
  if (mismatch !== undefined) throw mismatch;
  if (hello === undefined && from === undefined) throw new MustListenError();
  const dialled: Dialled = {
    ...{
      socket,
      input,
      peer,
      purpose,
      version,
      hello,
      isSideLink: side,
      from,
      rttMs,
      address,
      resolved,
    },
    direction: "outbound",
    number,
    writeFraming: framing,
    readFraming: hello?.framing ?? framing,
  };
  // A plaintext link for messages is not authenticated here. `Link` does that while the first
  // messages are already being sent.
  if (socket.encrypted || side && hello) await authenticateDialled(parts, dialled);
  return dialled;
}

/**
 * Runs the application's `authenticate` for a peer that this node has dialled. As for an accepted
 * peer, the function is given an IP address, even if the peer was dialled by name.
 */
export function authenticateDialled(
  parts: Parts,
  { socket, peer, hello }: Handshake,
  signal: AbortSignal = new AbortController().signal,
): Promise<void> {
  const address = isIp(splitEndpoint(peer).hostname) ? peer : socket.remoteAddress;
  const verdict = authenticate(parts, socket, "outbound", address, hello);
  return parts.timers.limit(verdict, parts.settings.timeouts.handshakeMs, "authenticate", signal);
}
