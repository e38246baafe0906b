import type { ConnectionType } from "../../base/connection_type.ts";
import { ControlKind } from "../../wire/control_message.ts";
import type { SendQueue } from "../writing/send_queue.ts";
import type { WriteLoop } from "../writing/write_loop.ts";
import type { Session } from "./session.ts";

/**
 * One of a session's three connections: urgent, small or large. It joins a send queue to the link
 * (the socket) that currently serves the queue, and outlives any one link.
 */
export class OutboundConnection {
  readonly session: Session;
  readonly type: ConnectionType;
  /** Unset once the session has handed its queues to a successor, or has discarded them. */
  queue: SendQueue | undefined;
  /**
   * The write loop of this connection's own link, or of another connection's link that it shares.
   */
  writer: WriteLoop | undefined = undefined;
  /**
   * The controller of the dial in progress, or `"waiting"` during the backoff before the next dial.
   * Only `RedialLoop` starts a dial.
   */
  dial: AbortController | "waiting" | undefined = undefined;
  /** True if a send, or the peer, has asked for a link since the last dial began. */
  wanted = false;
  /**
   * While the link is overdue (this node has written to it, and nothing has come back for about a
   * second), the time at which it became overdue.
   */
  overdueSince: number | undefined = undefined;

  constructor(session: Session, type: ConnectionType, queue: SendQueue) {
    this.session = session;
    this.type = type;
    this.queue = queue;
  }

  /** The write loop of this connection's own link. It is `undefined` if the link is shared. */
  get own(): WriteLoop | undefined {
    return this.writer?.link.type === this.type ? this.writer : undefined;
  }

  /** Whether to dial: to get a link, to replace a shared link, or to check on an overdue link. */
  get needsDial(): boolean {
    if (this.own !== undefined) return this.own.link.state === "overdue";
    if (this.wanted || this.writer !== undefined) return this.wanted;
    return this.queue?.next() !== undefined || this.session.awaits(this.type);
  }

  /**
   * Switches to a link, or with `undefined` to none. If the link belongs to another connection, a
   * SHARE control message tells the peer to send this connection's replies on it too.
   */
  use(writer: WriteLoop | undefined): void {
    this.writer = writer;
    if (this.own !== undefined) this.wanted = false;
    else writer?.link.sendControl({ kind: ControlKind.SHARE, connection: this.type });
    this.syncWithLink();
  }

  /**
   * Attaches the queue to the link while the link is open, and detaches it otherwise. Messages then
   * stay in the queue, from where a later link can take them.
   */
  syncWithLink(): void {
    const state = this.writer?.link.state;
    const { clock } = this.session.peer.parts;
    this.overdueSince = state === "overdue" ? this.overdueSince ?? clock.now() : undefined;
    this.queue?.drainTo(state === "open" ? this.writer : undefined);
  }

  /** Aborts the dial in progress or ends the backoff. With `"waiting"`, a backoff begins. */
  endDial(next?: "waiting"): void {
    if (this.dial instanceof AbortController) this.dial.abort();
    this.dial = next;
  }

  /**
   * Stops using a shared link, and waits until the peer has read what was written to that link.
   * This keeps messages on the next link from overtaking earlier ones.
   */
  async leaveShared(): Promise<void> {
    const { writer } = this;
    this.use(undefined);
    await writer?.link.answers();
  }

  /** Stops using the current link. If the link is this connection's own, closes it gracefully. */
  retire(): void {
    const { own } = this;
    this.use(undefined);
    own?.link.end();
  }
}
