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

/** How long one address of a name has, before the next is dialled beside it. */
const NEXT_ADDRESS_MS = 250;

/** TCP waits ever longer to repeat an unanswered dial, so a new one starts this often, this many times. */
const REDIAL_MS = 1000;
const MAX_REDIALS = 5;

/** What the code of a failed connect says of the port. Any other code says nothing about it. */
const FAILURES: ReadonlyMap<string | undefined, Answer["failure"]> = new Map([
  ["ECONNREFUSED", "refused"],
  ["ECONNRESET", "brokenOff"],
  ["EPIPE", "brokenOff"],
]);

/** Whom to dial, and as what. */
export interface DialTarget {
  readonly peer: Endpoint;
  readonly purpose: Purpose;
  /** Whether the connection is for control messages alone. */
  readonly side?: boolean;
  /** The one address to dial, if the peer's name is not to be looked up. */
  readonly address?: Endpoint;
  /** What the hello calls the peer, if not `peer`. */
  readonly to?: string;
  /** The address to claim on this socket; none if this node does not listen. */
  claim(socket: Socket): Endpoint | undefined;
  /** Orders the addresses of a name: lower ones are dialled first. */
  rank?(address: Endpoint): number;
  /** Told of each service that answers, whether or not it will do, and of each port that turns the dial away. */
  onAnswer?(answer: Answer): void;
}

/** Who has answered where. */
export interface Answer extends Pick<Dialled, "address" | "resolved" | "hello"> {
  /** Set if no service has answered: the port refused, or something accepted and broke off. */
  readonly failure?: "refused" | "brokenOff";
}

/** A socket that this node has dialled. */
export interface Dialled extends Handshake {
  /** The IP address and port that led to it, and all that its name had. */
  readonly address: Endpoint;
  readonly resolved: readonly Endpoint[];
  /** The number that its hello gave it. No other socket has it, even in the same dial. */
  readonly number: number;
}

/** One address of a target, and how to talk to it. */
interface Way extends DialTarget {
  readonly address: Endpoint;
  readonly resolved: readonly Endpoint[];
  readonly hosts: readonly string[];
  /** Unset if the option is. */
  readonly framing: Framing | undefined;
}

/** A peer can only answer by dialling back, and this node does not listen. */
export class MustListenError extends Error {
  constructor() {
    super(
      'the peer has no duplex connections, so it answers by dialling back; call "await service.listen()" first',
    );
  }
}

/** The IP addresses and ports that a peer is dialled at. A name is looked up again every time. */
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

/** If one family of addresses is broken, the other then gets its turn soon. */
function alternateFamilies(addresses: readonly Endpoint[]): Endpoint[] {
  const isV6 = (address: Endpoint): boolean => address.startsWith("[");
  const first = addresses.filter((address) => isV6(address) === isV6(addresses[0]));
  const second = addresses.filter((address) => !first.includes(address));
  return addresses.flatMap((_, index) => [first[index] ?? [], second[index] ?? []].flat());
}

/** Keeps the first address that leads to a usable peer. It leaves no other socket open. */
export async function dial(
  parts: Parts,
  target: DialTarget,
  signal: AbortSignal,
): Promise<Dialled> {
  const { timers, local, settings, scope } = parts;
  const { peer, purpose, address, rank = (): number => 0 } = target;
  // The application's framing function must not run in the middle of a send.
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
 * The hosts of which a certificate must hold one: the one that the caller gave, and the name that
 * the peer at that address goes by. Any member can claim a name, so it must lead to that address.
 * A peer that a group has found by a name must hold that name.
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

/** A peer that is leaving, or whose replies would be refused, will do only if no other address does. */
async function isFullyUsable(
  parts: Parts,
  dialled: Dialled,
  signal: AbortSignal,
): Promise<boolean> {
  const { hello, socket, side } = dialled;
  if (hello === undefined || hello.leaving || socket.encrypted || side) return !hello?.leaving;
  return await authenticateDialled(parts, dialled, signal).then(() => true, () => false);
}

async function reach(parts: Parts, way: Way, signal: AbortSignal): Promise<Dialled> {
  const { timers, peers, settings: { timeouts } } = parts;
  // A second round is for a peer that turns out to need another kind of handshake.
  for (let round = 0; round < 2; round++) {
    const socket = await connect(parts, way, signal);
    try {
      const work = shakeHands(parts, way, socket);
      const reached = await timers.limit(work, timeouts.handshakeMs, "the handshake", signal);
      if (reached !== undefined) return reached;
    } catch (error) {
      // The peer may have restarted at a version that refuses the one remembered for it.
      if (!signal.aborted) peers.update(way.peer, (record) => record.version = undefined);
      if (!signal.aborted && (error as Error | undefined)?.name !== "TimeoutError") {
        reportFailure(way, "brokenOff");
      }
      socket.close();
      throw error;
    }
    socket.close();
  }
  throw new Error("the peer named a different messaging version in each handshake");
}

async function connect(parts: Parts, way: Way, signal: AbortSignal): Promise<Socket> {
  const { address, hosts } = way;
  const { timers, settings: { transport, timeouts: { connectMs } } } = parts;
  const attempt = async (signal: AbortSignal, [host, ...others] = hosts): Promise<Socket> => {
    try {
      return await transport.connect(splitEndpoint(address), signal, host);
    } catch (error) {
      // An application's transport may wrap the system's error.
      const failure = FAILURES.get(codeOf(error) ?? codeOf((error as Error | undefined)?.cause));
      if (signal.aborted) throw error;
      if (failure !== undefined) reportFailure(way, failure);
      if (failure === "refused" || others.length === 0) throw error;
      return await attempt(signal, others);
    }
  };
  const all = new AbortController();
  const discard = (late: Socket): void => late.close();
  const options = { delayMs: REDIAL_MS, failTogether: true, discard };
  const connecting = stagger(timers, Array(MAX_REDIALS).fill(attempt), options, all.signal);
  try {
    return await timers.limit(connecting, connectMs, `connecting to ${address}`, signal);
  } catch (error) {
    all.abort(error);
    connecting.then(discard, () => {});
    throw error;
  }
}

function reportFailure({ address, resolved, onAnswer }: Way, failure: Answer["failure"]): void {
  onAnswer?.({ address, resolved, hello: undefined, failure });
}

/** Resolves to `undefined` if the peer must be dialled again, at another version. */
async function shakeHands(parts: Parts, way: Way, socket: Socket): Promise<Dialled | undefined> {
  const { clock, local, peers, buffers, settings: { versions, duplex, timeouts } } = parts;
  const { peer, to = peer, purpose, side = false, address, resolved } = way;
  const input = new ReadBuffer(socket, buffers);
  const from = way.claim(socket);
  const number = local.lastLink = (local.lastLink + 1) % 2 ** 31;
  // The Initiate must hold an address. Cassandra remembers each that it sees, so it is always the same.
  const claimed = from ?? joinEndpoint(splitEndpoint(socket.localAddress).hostname, 1);
  const began = clock.now();
  const offer = { purpose, framing: way.framing ?? "crc", versions, duplex, from: claimed };
  const outcome = await initiate({ input, output: socket }, offer, peers.get(peer)?.version);
  const { version, peerMax } = outcome;
  const rttMs = clock.now() - began;
  peers.update(peer, (record) => record.version = peerMax);
  if (version === undefined) return undefined;
  const framing = outcome.duplex ? way.framing ?? defaultFraming(socket) : offer.framing;
  let hello: Hello | undefined;
  if (outcome.duplex) {
    const own = { to, link: number, beatMs: idleBeatMs(timeouts), side, leaving: local.stopping };
    await writeAll(socket, encodeHello({ ...ownHello(parts, framing, from), ...own }));
    if (!await input.fill(1)) throw closedInHandshake();
    hello = await readHello(input);
  }
  way.onAnswer?.({ address, resolved, hello });
  const mismatch = hello && clusterMismatch(parts, hello);
  if (mismatch !== undefined) throw mismatch;
  if (hello === undefined && from === undefined) throw new MustListenError();
  const dialled: Dialled = {
    ...{ socket, input, peer, purpose, version, hello, side, from, rttMs, address, resolved },
    direction: "outbound",
    number,
    writeFraming: framing,
    readFraming: hello?.framing ?? framing,
  };
  // A plaintext link for messages is judged while it is in use, by `Link`.
  if (socket.encrypted || side && hello) await authenticateDialled(parts, dialled);
  return dialled;
}

/** Asks `authenticate` about a peer that was dialled. Like any other, it is known by an IP address. */
export function authenticateDialled(
  parts: Parts,
  { socket, peer, hello }: Handshake,
  signal: AbortSignal = new AbortController().signal,
): Promise<void> {
  const address = isIp(splitEndpoint(peer).hostname) ? peer : socket.remoteAddress;
  const verdict = authenticate(parts, socket, "outbound", address, hello);
  return parts.timers.limit(verdict, parts.settings.timeouts.handshakeMs, "authenticate", signal);
}
