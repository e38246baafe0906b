import { connectionName, type ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { List } from "../base/list.ts";
import type { Uses } from "../node/parts.ts";
import type { PendingRequest } from "../node/pending.ts";
import type { Contact } from "../node/presence.ts";
import { idleBeatMs } from "../node/settings.ts";
import { type Notice, NoticeKind } from "../wire/notice.ts";
import { type Handshake, reportRefusal } from "./admission.ts";
import { authenticateDialled } from "./dial.ts";
import { Heartbeat, type Pulse } from "./heartbeat.ts";

type Needs = Uses<
  | "settings"
  | "clock"
  | "scope"
  | "timers"
  | "local"
  | "peers"
  | "presence"
  | "events"
  | "totals"
  | "buffers"
>;

/** A peer that never reads gets no more control messages than this queued for it. */
const MAX_NOTICES = 256;

/** After a write has failed, the reader has this long to find what the peer said last. */
const LAST_WORDS_MS = 20;

/** A link that breaks sooner than this counts as a failed dial, since a peer may accept and hang up. */
const STABLE_AFTER_MS = 1000;

const { BEAT, END, GOODBYE } = NoticeKind;

/** What a link tells whoever sends on it. */
export interface LinkObserver {
  onNotice?(notice: Notice): void;
  /** An answer has become overdue, or has come after all. */
  /** The first bytes since the handshake have come. */
  onFirstRead?(): void;
  onOverdue?(overdue: boolean): void;
  onClose?(error: Error | undefined): void;
}

/**
 * A live message connection, at either end. Its read loop and its write loop belong to the message
 * paths; this is what they share: control messages, the heartbeat, and the end.
 */
export class Link<H extends Handshake = Handshake> implements Contact, Pulse {
  readonly handshake: H;
  readonly peer: Endpoint;
  readonly type: ConnectionType;
  readonly dialled: boolean;
  readonly incarnation: string | undefined;
  readonly openedAt: number;
  /** The requests that have left on it and await replies. */
  readonly requests: List<PendingRequest> = new List();
  /** Control messages to write, ahead of any other. */
  readonly notices: Notice[] = [];
  readonly heartbeat: Heartbeat | undefined;
  /** Whether the peer may be listened to. It is a promise while `authenticate` is deciding. */
  trusted: boolean | Promise<void> = true;
  /** Wakes the write loop. */
  onNotices: () => void = () => {};
  heardAt: number;
  /** Whether the read loop waits for permits. */
  held = false;
  /** Whether it waits for its turn on the thread. */
  busy = false;
  /** Whether the acceptor's last beat said that it was pushing back. */
  peerHeld = false;
  /** Set when the peer was given up for lost. A sign of life here then brings it back. */
  doubted = false;
  /** The frame that is being read, and how many of its messages have been taken. */
  frame = 0;
  taken = 0;
  ended = false;
  closed = false;
  readonly #parts: Needs;
  readonly #observers: LinkObserver[] = [];
  #hasRead = false;
  #saidHeld = false;
  #peerEnded = false;
  #endWritten = false;

  constructor(parts: Needs, handshake: H, rttMs: number = 0) {
    const { clock, timers, settings: { timeouts } } = parts;
    const { hello, input, socket } = handshake;
    this.#parts = parts;
    this.handshake = handshake;
    this.peer = handshake.peer;
    this.type = handshake.purpose as ConnectionType;
    this.dialled = handshake.direction === "outbound";
    this.incarnation = hello?.incarnation;
    this.openedAt = this.heardAt = clock.now();
    const beatMs = (this.dialled ? undefined : hello?.beatMs) ?? idleBeatMs(timeouts);
    this.heartbeat = hello && new Heartbeat(parts, this, beatMs, rttMs);
    input.onRead = (): void => {
      timers.heard = true;
      this.heardAt = timers.recent();
      this.heartbeat?.onRead();
      if (this.doubted) parts.presence.onOpen(this);
      if (this.#hasRead) return;
      this.#hasRead = true;
      for (const observer of this.#observers) observer.onFirstRead?.();
    };
    // It makes each read dearer, and a listener holds the process open anyway.
    if (this.dialled && parts.local.phase !== "listening") socket.unref?.();
    if (!handshake.side) this.#announce();
    else if (hello?.leaving && !this.dialled) parts.presence.onGoodbye(this);
  }

  get awaited(): boolean {
    return this.requests.first !== undefined;
  }

  /** How long nothing has arrived, though the connection was being read. */
  quietMs(now: number): number {
    return this.held ? 0 : Math.max(0, now - this.heardAt);
  }

  /** Stops or resumes the judging of silence, as the read loop stops and resumes. */
  hold(held: boolean): void {
    this.held = held;
    this.heardAt = this.#parts.clock.now();
    this.heartbeat?.wake();
    if (held && !this.#saidHeld && !this.dialled) this.beat();
  }

  get young(): boolean {
    return this.#parts.clock.now() - this.openedAt < STABLE_AFTER_MS;
  }

  observe(observer: LinkObserver): void {
    this.#observers.push(observer);
  }

  /** Sends a control message, if the connection can carry one. */
  say(kind: NoticeKind, ...values: number[]): void {
    if (this.heartbeat === undefined || this.ended || this.closed) return;
    if (this.notices.length >= MAX_NOTICES && kind !== END && kind !== GOODBYE) return;
    this.notices.push({ kind, values });
    this.onNotices();
  }

  beat(): void {
    if (this.notices.length > 0) return;
    this.#saidHeld = this.held;
    if (this.held) this.say(BEAT, 1);
    else this.say(BEAT);
  }

  /** Says that this node is shutting down, and what it has taken. */
  sayGoodbye(): void {
    if (this.handshake.side || this.incarnation === this.#parts.local.incarnation) return;
    if (this.dialled) this.say(GOODBYE);
    else this.say(GOODBYE, this.frame, this.taken);
  }

  hear(notice: Notice): void {
    const { kind, values } = notice;
    if (kind === BEAT) this.peerHeld = values[0] === 1;
    if (kind === BEAT && !this.dialled) this.beat();
    if (kind === END && this.#peerEnded) return;
    if (kind === END) this.#peerEnded = true;
    if (kind === END && (this.dialled || this.#endWritten)) return this.close();
    if (kind === END) this.#awaitLastReply();
    if (this.trusted !== true) return;
    if (kind === GOODBYE) this.#parts.presence.onGoodbye(this);
    for (const observer of this.#observers) observer.onNotice?.(notice);
  }

  /**
   * Closes in order, once this end has nothing more to write. A socket that is closed with bytes
   * unread is reset, which may lose what it was still sending. So each end waits for the other's END.
   */
  end(): void {
    if (this.heartbeat === undefined) return this.close();
    this.say(END);
    this.ended = true;
  }

  onEndWritten(): void {
    this.#endWritten = true;
    if (this.#peerEnded) this.close();
  }

  onOverdue(overdue: boolean): void {
    for (const observer of this.#observers) observer.onOverdue?.(overdue);
  }

  onSilence(): void {
    this.close(new Error("the peer does not answer"));
    if (!this.handshake.side) this.#parts.presence.onUnreachable(this.peer);
  }

  onWriteError(error: Error): void {
    if (this.heartbeat === undefined) this.close(error);
    else if (!this.closed) {
      this.#parts.timers.after(
        LAST_WORDS_MS,
        () => this.busy ? this.onWriteError(error) : this.close(error),
      );
    }
  }

  /** The peer has closed its socket. That is how a dialler without duplex ends a connection. */
  onEndOfInput(): void {
    if (this.dialled && !this.ended) this.close(new Error("the peer closed the connection"));
    else this.close(undefined, !this.ended);
  }

  close(error?: Error, cut: boolean = error !== undefined): void {
    if (this.closed) return;
    this.closed = true;
    const { direction, side, socket } = this.handshake;
    socket.close();
    this.heartbeat?.stop();
    if (!side) {
      this.#parts.events.emit("disconnect", {
        peer: this.peer,
        direction,
        connection: connectionName(this.type),
        error,
      });
      this.#parts.presence.onClose(this, cut);
    }
    for (const observer of this.#observers) observer.onClose?.(error);
  }

  /** The dialler beats no more, so only the time for a transfer bounds the reply that is being written. */
  #awaitLastReply(): void {
    const { timers, settings } = this.#parts;
    const timer = timers.after(settings.timeouts.transferMs, () => this.close());
    this.heartbeat!.stop();
    this.observe({ onClose: () => timers.cancel(timer) });
  }

  #announce(): void {
    const { events, presence, timers, settings } = this.#parts;
    const { peer, direction, version, hello, socket, readFraming, writeFraming } = this.handshake;
    const { encrypted = false } = socket;
    const framing = this.dialled ? writeFraming : readFraming;
    events.emit("connect", {
      peer,
      direction,
      connection: connectionName(this.type),
      version,
      framing,
      encrypted,
    });
    const admit = (): void => {
      this.trusted = true;
      if (!this.closed && !hello?.leaving) presence.onOpen(this);
    };
    if (!this.dialled || encrypted || !hello || !settings.authenticate) return admit();
    // Without TLS a verdict proves little, so messages do not wait for it. Replies do.
    const verdict = authenticateDialled(this.#parts, socket, peer, hello);
    const { signal } = new AbortController();
    this.trusted = timers.limit(verdict, settings.timeouts.handshakeMs, "authenticate", signal)
      .then(admit, (error) => {
        this.trusted = false;
        reportRefusal(this.#parts, socket, error);
      });
  }
}
