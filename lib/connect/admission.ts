// The checks that both the dialler and the acceptor make before they trust the other end, and the
// result of a successful handshake. A "hello" is the message in which each end of a duplex socket
// (one that carries frames both ways) describes itself.

import type { Endpoint } from "../base/endpoint.ts";
import { messageOf, show } from "../base/text.ts";
import { IncompatibleVersionError } from "../codec/versions.ts";
import type { Direction, RefusalReason } from "../node/events.ts";
import type { Uses } from "../node/parts.ts";
import type { Socket } from "../transport/transport.ts";
import type { Framing } from "../wire/frame.ts";
import type { Purpose } from "../wire/handshake_messages.ts";
import type { Hello } from "../wire/hello.ts";
import type { ReadBuffer } from "../wire/read_buffer.ts";

type Needs = Uses<"settings" | "clock" | "scope" | "local" | "events" | "totals">;

/** A socket that has completed its handshake, with what the two ends have agreed. */
export interface Handshake {
  readonly socket: Socket;
  readonly input: ReadBuffer;
  /** `"outbound"` if this node dialled the socket, and `"inbound"` if it accepted the socket. */
  readonly direction: Direction;
  /**
   * The other end's address. On the dialler it is the address that the application asked for. On
   * the acceptor it is the address that the dialler claims.
   */
  readonly peer: Endpoint;
  readonly purpose: Purpose;
  readonly version: number;
  /** The frame format that this end writes, and the frame format that it reads. */
  readonly writeFraming: Framing;
  readonly readFraming: Framing;
  /** The other end's hello. It is unset if the socket is not duplex. */
  readonly hello: Hello | undefined;
  /**
   * True for a side link: an extra socket besides the peer's urgent, small and large connections.
   * It carries control messages, or checks whether the peer is alive. Without duplex there is no
   * hello to carry this flag, so only the dialler knows that a link is a side link.
   */
  readonly isSideLink: boolean;
  /** The round-trip time that was measured during the handshake. */
  readonly rttMs: number;
  /**
   * The address that this node gave as its own. It is set only if this node dialled the socket and
   * is itself listening.
   */
  readonly from?: Endpoint;
}

/**
 * The error for a peer that this node refuses. `reason` goes into the `refused` event and counter.
 */
export class Refused extends Error {
  readonly reason: RefusalReason;

  constructor(reason: RefusalReason, message: string, cause?: unknown) {
    super(message, cause === undefined ? undefined : { cause });
    this.reason = reason;
  }
}

/**
 * Builds this node's hello. An undefined `address` tells the peer that this node does not listen.
 */
export function ownHello(parts: Needs, framing: Framing, address: Endpoint | undefined): Hello {
  const { clock, local, settings: { cluster, trustClocks: trustsClocks } } = parts;
  const { incarnation, name } = local;
  const stamp = local.monotonicTimestamp(clock.now());
  return {
    incarnation,
    framing,
    cluster,
    address,
    name: address && name,
    stamp,
    trustsClocks,
    understandsShedding: true,
    keepsOrder: true,
  };
}

/** Returns an error if both ends name a cluster and the names differ. */
export function clusterMismatch(parts: Needs, { cluster: theirs }: Hello): Refused | undefined {
  const { cluster: ours } = parts.settings;
  if (ours === undefined || theirs === undefined || ours === theirs) return undefined;
  return new Refused(
    "handshake",
    `the peer belongs to the cluster ${show(theirs)}, and this node to ${show(ours)}`,
  );
}

/**
 * Calls the application's `authenticate` option, if it is set, and rejects unless it returns true.
 */
export async function authenticate(
  parts: Needs,
  socket: Socket,
  direction: Direction,
  address: Endpoint,
  hello: Hello | undefined,
): Promise<void> {
  const { scope, settings: { authenticate } } = parts;
  if (authenticate === undefined) return;
  const { remoteAddress, certificate, encrypted = false } = socket;
  const identity = {
    direction,
    cluster: hello?.cluster,
    address,
    remoteAddress,
    certificate,
    encrypted,
  };
  let verdict: unknown;
  try {
    verdict = await scope.run(authenticate, identity);
  } catch (error) {
    throw new Refused(
      "authentication",
      `authenticate threw for ${address}: ${messageOf(error)}`,
      error,
    );
  }
  if (verdict !== true) {
    throw new Refused("authentication", `authenticate did not return true for ${address}`);
  }
}

/** Counts a socket that this node has refused, and emits the `refused` event. */
export function reportRefusal(parts: Needs, { remoteAddress }: Socket, error: Error): void {
  const otherwise = error instanceof IncompatibleVersionError ? "version" : "handshake";
  const reason = error instanceof Refused ? error.reason : otherwise;
  parts.totals.refused[reason]++;
  parts.events.emit("refused", { remoteAddress, reason, error });
}

/**
 * The frame format of a duplex socket when the `framing` option is not set. TLS already detects
 * corruption, so frames on an encrypted socket need no checksum.
 */
export function defaultFraming({ encrypted }: Socket): Framing {
  return encrypted ? "unprotected" : "crc";
}
