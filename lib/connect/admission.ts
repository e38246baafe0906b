// What either end checks before it trusts the other.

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

/** A socket that has finished its handshake, at either end. */
export interface Handshake {
  readonly socket: Socket;
  readonly input: ReadBuffer;
  /** `"outbound"` if this node has dialled. */
  readonly direction: Direction;
  /** The other end: as it was asked for if it was dialled, and otherwise as it claims to be. */
  readonly peer: Endpoint;
  readonly purpose: Purpose;
  readonly version: number;
  /** The framing of what this end writes, and of what it reads. */
  readonly writeFraming: Framing;
  readonly readFraming: Framing;
  /** The other end's, if the connection is duplex. */
  readonly hello: Hello | undefined;
  /** Whether it is for control messages alone. */
  readonly side: boolean;
  /** The round trip that the handshake has shown. */
  readonly rttMs: number;
  /** The address that this node claimed, if it has dialled. */
  readonly from?: Endpoint;
}

/** Why a peer was turned away. */
export class Refused extends Error {
  readonly reason: RefusalReason;

  constructor(reason: RefusalReason, message: string, cause?: unknown) {
    super(message, cause === undefined ? undefined : { cause });
    this.reason = reason;
  }
}

/** This node's hello. Without an address it does not listen. */
export function ownHello(parts: Needs, framing: Framing, address: Endpoint | undefined): Hello {
  const { clock, local, settings: { cluster, trustClocks: trustsClocks } } = parts;
  const { incarnation, name } = local;
  const stamp = local.steadyStamp(clock.now());
  return {
    incarnation,
    framing,
    cluster,
    address,
    name: address && name,
    stamp,
    trustsClocks,
    takesRefusals: true,
    keepsOrder: true,
  };
}

/** The error for a peer that belongs to another cluster, if it does. */
export function clusterMismatch(parts: Needs, { cluster: theirs }: Hello): Refused | undefined {
  const { cluster: ours } = parts.settings;
  if (ours === undefined || theirs === undefined || ours === theirs) return undefined;
  return new Refused(
    "handshake",
    `the peer belongs to the cluster ${show(theirs)}, and this node to ${show(ours)}`,
  );
}

/** Rejects unless the application's `authenticate` admits the peer. */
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

/** Counts and reports a peer that was turned away. */
export function reportRefusal(parts: Needs, { remoteAddress }: Socket, error: Error): void {
  const otherwise = error instanceof IncompatibleVersionError ? "version" : "handshake";
  const reason = error instanceof Refused ? error.reason : otherwise;
  parts.totals.refused[reason]++;
  parts.events.emit("refused", { remoteAddress, reason, error });
}

/** The framing of a duplex connection if the option is not set. TLS checks every byte by itself. */
export function defaultFraming({ encrypted }: Socket): Framing {
  return encrypted ? "unprotected" : "crc";
}
