// Opens a byte stream from the dialling end. `accept.ts` is the other end.

import { retrace } from "../base/caller_stack.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailureReason } from "../base/errors.ts";
import { show } from "../base/text.ts";
import type { Dialled } from "../connect/dial.ts";
import type { Parts } from "../node/parts.ts";
import { MAX_FRAME_PAYLOAD } from "../wire/frame.ts";
import { ByteStream, type PeerStream } from "./byte_stream.ts";
import { dialFor, Opening } from "./opening.ts";
import { Slot, type Slots } from "./slots.ts";
import { StreamLink } from "./stream_link.ts";
import type { OpenStreamOptions } from "./streams.ts";

const { CLOSED } = RequestFailureReason;

/**
 * Dials the peer, and resolves once the peer has accepted the stream. The stream counts toward
 * `limits.maxStreams` until its connection closes.
 */
export async function openStream(
  parts: Parts,
  slots: Slots,
  name: string,
  peer: Endpoint,
  options: OpenStreamOptions,
): Promise<PeerStream> {
  const { timers, scope } = parts;
  const { signal, timeoutMs, bytesPerSecond } = options;
  const opening = new Opening(parts, "stream", name, peer, options);
  const slot = new Slot(parts, peer, "outbound");
  if (!slots.tryCountStream(slot)) throw opening.limitReached("maxStreams");
  slots.add(slot);
  const watch = signal && slots.signals.add(signal, () => {
    slot.link?.abort(signal.reason);
    slot.abort(CLOSED, "it was aborted");
  });
  const end = (error: unknown): void => {
    watch?.end();
    slots.delete(slot);
    opening.end(() => error);
  };
  /** The error that an `open` interceptor has thrown, which is passed to the caller unchanged. */
  let refusal: { error: unknown } | undefined;
  const work = opening.intercept().then(() => {
    slot.signal.throwIfAborted();
    const payload = opening.encodeOpen(MAX_FRAME_PAYLOAD);
    return scope.run(() =>
      slots.limitDials(slot, () => sendOpen(parts, slot, name, payload, timeoutMs))
    );
  }, (error) => {
    refusal = { error };
    throw error;
  });
  try {
    const link = await timers.limit(work, timeoutMs ?? Infinity, "opening it", slot.signal);
    const stream = new ByteStream(parts, link, bytesPerSecond);
    stream.onOwnCancel = (): void => closeIfUnused(parts, link, stream);
    link.closed.then(() => end(link.failure));
    return stream.ends;
  } catch (cause) {
    const error = signal?.aborted
      ? signal.reason
      : refusal !== undefined
      ? refusal.error
      : opening.failureFor(cause, slot.link !== undefined);
    slot.close(CLOSED, "it could not be opened");
    end(error);
    throw retrace(error);
  }
}

/** Dials the peer, sends the OPEN, and waits for the peer to accept or refuse it. */
async function sendOpen(
  parts: Parts,
  slot: Slot,
  name: string,
  payload: Uint8Array,
  timeoutMs: number | undefined,
): Promise<StreamLink> {
  const { timers, settings: { timeouts: { handshakeMs } } } = parts;
  const dialled = await connect(parts, slot, timeoutMs !== undefined);
  const link = slot.link = new StreamLink(parts, dialled);
  link.title = `The stream ${show(name)}`;
  if (slot.signal.aborted) slot.close(CLOSED, "it could not be opened");
  link.writeMany([{ payload, selfContained: true }]);
  const waitMs = Math.max(handshakeMs, timeoutMs ?? 0);
  await timers.limit(link.firstMessage, waitMs, "opening it", slot.signal);
  return link;
}

/**
 * Dials the slot's peer. With `redialOnTimeout`, a dial that times out is repeated. A caller's own
 * `timeoutMs` may be longer than the timeout of one dial, and repeating lets the opening use all of
 * that time.
 */
async function connect(parts: Parts, slot: Slot, redialOnTimeout: boolean): Promise<Dialled> {
  while (true) {
    try {
      return await dialFor(parts, "stream", slot);
    } catch (error) {
      const timedOut = (error as Error)?.name === "TimeoutError";
      if (!redialOnTimeout || slot.signal.aborted || !timedOut) throw error;
    }
  }
}

/**
 * Called when the application that opened the stream cancels `readable`. If the application has
 * neither locked nor written to `writable` after `timeouts.transferMs`, the stream counts as
 * abandoned, and its connection is closed.
 */
function closeIfUnused(parts: Parts, link: StreamLink, { sender }: ByteStream): void {
  const { timers, settings: { timeouts } } = parts;
  const timer = timers.after(timeouts.transferMs, () => {
    if (sender.written > 0 || sender.writable.locked) return;
    link.close(CLOSED, "it was cancelled, and nothing was written");
  });
  link.closed.then(() => timers.cancel(timer));
}
