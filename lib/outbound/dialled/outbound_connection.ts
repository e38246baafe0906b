import type { ConnectionType } from "../../base/connection_type.ts";
import { ControlKind } from "../../wire/control_message.ts";
import type { SendQueue } from "../writing/send_queue.ts";
import type { WriteLoop } from "../writing/write_loop.ts";
import type { Session } from "./session.ts";

/** The urgent, small or large connection of a session. It outlives its links. */
export class OutboundConnection {
  readonly session: Session;
  readonly type: ConnectionType;
  /** Unset once it has passed to the peer's next session. */
  queue: SendQueue | undefined;
  /** The write loop of its own link, or of another connection's that it shares. */
  writer: WriteLoop | undefined = undefined;
  /** The dial under way, or the wait before the next. Only `RedialLoop` starts one. */
  dial: AbortController | "waiting" | undefined = undefined;
  /** Whether a message or the peer has asked for a link since the last dial began. */
  wanted = false;
  /** When its link became overdue, while it is. */
  overdueSince: number | undefined = undefined;

  constructor(session: Session, type: ConnectionType, queue: SendQueue) {
    this.session = session;
    this.type = type;
    this.queue = queue;
  }

  /** Its write loop, unless that is shared. */
  get own(): WriteLoop | undefined {
    return this.writer?.link.type === this.type ? this.writer : undefined;
  }

  /** Whether to dial: for a link, for one in place of a shared one, or to check on one that is overdue. */
  get needsDial(): boolean {
    if (this.own !== undefined) return this.own.link.state === "overdue";
    if (this.wanted || this.writer !== undefined) return this.wanted;
    return this.queue?.next() !== undefined || this.session.awaits(this.type);
  }

  /** Takes a link, or with `undefined` lets the present one go. */
  use(writer: WriteLoop | undefined): void {
    this.writer = writer;
    if (this.own !== undefined) this.wanted = false;
    else writer?.link.sendControl({ kind: ControlKind.SHARE, connection: this.type });
    this.follow();
  }

  /** Lets messages flow while the link is open. Otherwise they stay in the queue, where another can take them. */
  follow(): void {
    const state = this.writer?.link.state;
    const { clock } = this.session.peer.parts;
    this.overdueSince = state === "overdue" ? this.overdueSince ?? clock.now() : undefined;
    this.queue?.drainTo(state === "open" ? this.writer : undefined);
  }

  /** Gives up the dial under way, or the wait for the next. */
  endDial(next?: "waiting"): void {
    if (this.dial instanceof AbortController) this.dial.abort();
    this.dial = next;
  }

  /** Lets a shared link go, and waits for the peer to read it, so that the next link overtakes nothing. */
  async leaveShared(): Promise<void> {
    const { writer } = this;
    this.use(undefined);
    await writer?.link.answers();
  }

  /** Ends its own link in order, and leaves a shared one. */
  retire(): void {
    const { own } = this;
    this.use(undefined);
    own?.link.end();
  }
}
