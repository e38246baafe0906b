// The end of a stream or a feed that dials.

import { isSignal } from "../base/brand.ts";
import { retrace } from "../base/caller_stack.ts";
import { EMPTY } from "../base/bytes.ts";
import { invalid } from "../base/check.ts";
import { type Endpoint, isClient } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason, TooLargeError } from "../base/errors.ts";
import { messageOf, show } from "../base/text.ts";
import { isLegacy } from "../codec/versions.ts";
import { authenticateDialled, dial, type Dialled } from "../connect/dial.ts";
import { type HeadersLike, toHeaders } from "../message/message.ts";
import { encodeParams } from "../message/params.ts";
import type { StreamKind } from "../node/interceptors.ts";
import type { Parts } from "../node/parts.ts";
import type { Socket } from "../transport/transport.ts";
import { MAX_FRAME_PAYLOAD } from "../wire/frame.ts";
import { Control, encodeControl } from "./control.ts";
import { LIMITS, type Slot, type Slots } from "./slots.ts";
import { StreamLink } from "./stream_link.ts";

const { CLOSED, NODE_DOWN, OVERLOADED, TIMEOUT, TOO_LARGE } = RequestFailureReason;

/** What is opened, and how. */
export interface Opening<User> {
  readonly kind: StreamKind;
  readonly name: string;
  readonly signal?: AbortSignal;
  readonly headers?: HeadersLike;
  readonly timeoutMs?: number;
  /** A feed's request, for the messaging version that the handshake has found. */
  request?(version: number): Uint8Array;
  /** Starts the link, once the peer has accepted. */
  start(link: StreamLink): User;
}

/** Dials the slot's peer, and resolves once it has accepted. The slot is held until the link closes. */
export async function open<User>(
  parts: Parts,
  slots: Slots,
  slot: Slot,
  opening: Opening<User>,
): Promise<User> {
  const { timers, local, scope, hooks } = parts;
  const { kind, name, signal, timeoutMs } = opening;
  const { peer } = slot;
  const headers = toHeaders(opening.headers ?? {});
  if (signal !== undefined && !isSignal(signal)) invalid("signal", "an AbortSignal", signal);
  signal?.throwIfAborted();
  const failure = (reason: RequestFailureReason, detail: string, cause?: unknown): Error =>
    new RequestFailure(reason, `Cannot open the ${kind} ${show(name)} to ${peer}: ${detail}`, {
      peer,
      cause,
      mayHaveRun: slot.link !== undefined,
    });
  if (local.stopping) throw failure(CLOSED, "the service is shutting down");
  if (isClient(peer)) throw failure(NODE_DOWN, "the peer does not listen");
  if (!slots.tryCount(slot, kind)) {
    throw failure(OVERLOADED, `this node has reached limits.${LIMITS[kind]}`);
  }

  slots.add(slot);
  const observers = hooks.interceptors.open.map((observe) =>
    observe({ kind, name, peer, headers })
  );
  const onAbort = (): void => {
    slot.link?.abort(signal!.reason);
    slot.abort(CLOSED, "it was aborted");
  };
  const end = (error: unknown): void => {
    watch?.end();
    slots.delete(slot);
    for (const observer of observers) observer(error);
  };
  const watch = signal && slots.signals.add(signal, onAbort);
  try {
    const params = encodeParams({ headers: toHeaders(headers) }, 0, local.rules) ?? EMPTY;
    const work = scope.run(() => slots.inTurn(slot, () => greet(parts, slot, opening, params)));
    const link = await (timeoutMs === undefined
      ? work
      : timers.limit(work, timeoutMs, "opening it", slot.signal));
    const user = opening.start(link);
    link.closed.then(() =>
      end(link.failure)
    );
    return user;
  } catch (cause) {
    const otherwise = (cause as Error)?.name === "TimeoutError" ? TIMEOUT : CLOSED;
    const error = signal?.aborted
      ? signal.reason
      : cause instanceof RequestFailure && cause.peer !== undefined
      ? cause
      : failure(cause instanceof TooLargeError ? TOO_LARGE : otherwise, messageOf(cause), cause);
    slot.close(CLOSED, "it could not be opened");
    end(error);
    throw retrace(error);
  }
}

/** Sends the first message, and waits for the answer. */
async function greet(
  parts: Parts,
  slot: Slot,
  { kind, name, request, timeoutMs }: Opening<unknown>,
  params: Uint8Array,
): Promise<StreamLink> {
  const { timers, settings: { timeouts: { handshakeMs } } } = parts;
  const { signal } = slot;
  const dialled = await connect(parts, slot, timeoutMs !== undefined);
  const { socket, version } = dialled;
  let payload: Uint8Array;
  try {
    if (isLegacy(version)) throw new Error(`${kind}s need messaging version 12 or later`);
    // Items are replies, which a peer that `authenticate` refuses may not give. Under TLS the dial has asked.
    if (kind === "feed" && !socket.encrypted) await authenticateDialled(parts, dialled, signal);
    signal.throwIfAborted();
    const body = request?.(version) ?? EMPTY;
    const first = kind === "feed" ? Control.SUBSCRIBE : Control.OPEN;
    payload = encodeControl(first, body.length, name, body, params);
    if (payload.length > MAX_FRAME_PAYLOAD) {
      throw new TooLargeError("its headers do not fit a frame");
    }
  } catch (error) {
    socket.close();
    throw error;
  }
  const link = slot.link = new StreamLink(parts, dialled);
  link.title = `The ${kind} ${show(name)}`;
  link.writeMany([{ payload, selfContained: true }]);
  await timers.limit(link.greeting, Math.max(handshakeMs, timeoutMs ?? 0), "opening it", signal);
  return link;
}

/** With `patient` it dials again after a timeout, since the caller's own may be longer. */
async function connect(parts: Parts, slot: Slot, patient: boolean): Promise<Dialled> {
  const { local } = parts;
  const { peer, signal } = slot;
  const claim = (socket: Socket): Endpoint | undefined => local.aliasOn(socket) ?? local.address;
  while (true) {
    try {
      return await dial(parts, { peer, purpose: "stream", claim }, signal);
    } catch (error) {
      if (!patient || signal.aborted || (error as Error)?.name !== "TimeoutError") throw error;
    }
  }
}
