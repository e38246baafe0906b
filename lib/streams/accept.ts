// Serves a connection that a peer has dialled for a stream or for feeds.

import { show } from "../base/text.ts";
import type { Timer } from "../base/timers.ts";
import type { Handshake } from "../connect/admission.ts";
import type { Parts } from "../node/parts.ts";
import { StreamControlKind, type StreamControlMessage } from "./control.ts";
import type { FeedServer } from "./feeds/feed_server.ts";
import { type HandlerRun, limitReached, readCall, unknownName } from "./handler_run.ts";
import { Slot, type Slots } from "./slots.ts";
import type { Accepted } from "./stream_handler.ts";
import { StreamLink } from "./stream_link.ts";

/** The registered handlers that an incoming connection can ask for. */
export interface Handlers {
  /** For each stream name, a function that prepares a run of its handler. */
  readonly streams: Map<string, (accepted: Accepted) => HandlerRun>;
  readonly feeds: FeedServer;
}

/**
 * Reads the peer's first control message, and serves the stream or the feeds that it asks for.
 * Resolves when the connection has closed.
 */
export function accept(
  parts: Parts,
  slots: Slots,
  handlers: Handlers,
  handshake: Handshake,
): Promise<void> {
  const { timers, settings: { timeouts } } = parts;
  const slot = new Slot(parts, handshake.peer, "inbound");
  const link = slot.link = new StreamLink(parts, handshake);
  slots.add(slot);

  /**
   * Starts the handler. For a stream, the result resolves when the handler has ended. To refuse the
   * peer, this throws the failure that is to be sent in an ABORT.
   */
  const serve = (first: StreamControlMessage): Promise<void> | void => {
    if (first.kind === StreamControlKind.SUBSCRIBE || first.kind === StreamControlKind.SHARE) {
      slot.kind = "feeds";
      parts.progress.notify();
      return handlers.feeds.serve(handshake, link, first);
    }
    if (first.kind !== StreamControlKind.OPEN) throw unknownName("stream", "");
    const { name } = first;
    const begin = handlers.streams.get(name);
    if (begin === undefined) throw unknownName("stream", name);
    link.title = `The stream ${show(name)}`;
    const call = readCall(parts, handshake, "stream", first);
    if (!slots.tryCountStream(slot)) throw limitReached(parts, handshake.socket, "maxStreams");
    slot.name = name;
    return new Promise((onEnded) => begin({ slot, link, call, onEnded }).start());
  };

  const handled = timers.limit(link.firstMessage, timeouts.handshakeMs, "opening it", slot.signal)
    .then(serve)
    .catch((refusal) => link.abort(refusal, false));
  link.closed.then(() => {
    slot.connected = false;
    if (link.failure !== undefined) slot.abort(link.failure.reason, link.failure.message);
    // The stream counts toward `limits.maxStreams` until its handler ends, but a handler might
    // never end. So the slot is also freed `timeouts.transferMs` after the connection has closed.
    // If the handler still has unread data by then, the wait starts again.
    const watch = (): Timer =>
      timers.after(timeouts.transferMs, () => {
        if (slot.receiver?.holdsData) timer = watch();
        else slots.delete(slot);
      });
    let timer = watch();
    handled.then(() => (timers.cancel(timer), slots.delete(slot)));
  });
  return link.closed;
}
