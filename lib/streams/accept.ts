// Serves a connection that a peer has dialled for a stream or for feeds.

import { show } from "../base/text.ts";
import type { Timer } from "../base/timers.ts";
import type { Handshake } from "../connect/admission.ts";
import type { Parts } from "../node/parts.ts";
import { Control, type ControlMessage } from "./control.ts";
import type { FeedServer } from "./feeds/feed_server.ts";
import { type HandlerRun, limitReached, readCall, unknownName } from "./handler_run.ts";
import { Slot, type Slots } from "./slots.ts";
import type { Accepted } from "./stream_handler.ts";
import { StreamLink } from "./stream_link.ts";

/** What an accepted connection can ask for. */
export interface Handlers {
  readonly streams: Map<string, (accepted: Accepted) => HandlerRun>;
  readonly feeds: FeedServer;
}

/** Reads what the peer asks for, and serves that. It resolves when the connection has ended. */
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

  /** Resolves when a stream's handler has ended. It throws what a peer that is refused is told. */
  const serve = (greeting: ControlMessage): Promise<void> | void => {
    const { kind, text: name } = greeting;
    if (kind === Control.SUBSCRIBE || kind === Control.SHARE) {
      slot.kind = "feeds";
      parts.progress.notify();
      return handlers.feeds.serve(handshake, link, greeting);
    }
    const begin = kind === Control.OPEN ? handlers.streams.get(name) : undefined;
    if (begin === undefined) throw unknownName("stream", name);
    link.title = `The stream ${show(name)}`;
    const call = readCall(parts, handshake, "stream", greeting);
    if (!slots.tryCountStream(slot)) throw limitReached(parts, handshake.socket, "maxStreams");
    slot.name = name;
    return new Promise((onEnded) => begin({ slot, link, call, onEnded }).start());
  };

  const handled = timers.limit(link.greeting, timeouts.handshakeMs, "opening it", slot.signal)
    .then(serve)
    .catch((refusal) => link.abort(refusal, false));
  link.closed.then(() => {
    slot.connected = false;
    if (link.failure !== undefined) slot.abort(link.failure.reason, link.failure.message);
    // A handler that never ends must not keep the place of a stream that is long gone.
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
