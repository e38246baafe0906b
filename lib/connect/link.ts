import { connectionName, type ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { Timer } from "../base/timers.ts";
import type { Parts } from "../node/parts.ts";
import type { SentRequests } from "../node/pending.ts";
import type { Contact } from "../node/reachability.ts";
import { type AbortedRequest, ControlKind, type ControlMessage } from "../wire/control_message.ts";
import { type Handshake, reportRefusal } from "./admission.ts";
import { authenticateDialled } from "./dial.ts";
import { Heartbeat } from "./heartbeat.ts";
import { LINK_STATES, type LinkEvent, type LinkState } from "./link_states.ts";

/** A peer that never reads gets no more control messages than this queued for it. */
const MAX_QUEUED_CONTROLS = 256;

/** How long `answers` waits, besides two round trips. A link that is overdue has had most of it. */
const ANSWER_MS = 1000;
const RECOVERY_MS = 250;

/** A wait depth of this much shows a cycle of full nodes. A peer that tells none may be in one. */
export const MAX_WAIT_DEPTH = 8;

const { BEAT, CANCEL, CANCELLED, END, GOODBYE } = ControlKind;

/** What a link tells whoever uses it. A close is a change too, and is told as one first. */
export interface LinkObserver {
  onControl?(message: ControlMessage): void;
  onChange?(): void;
  onClose?(error: Error | undefined): void;
}

/** What a read loop tells a shutdown that waits for it. */
export interface ReadObserver {
  /** A message with this timestamp is about to be taken. `before` describes the one before it. */
  onMessage(createdAt: number, before: { createdAt: number | undefined; arrivedAt: number }): void;
  /** A frame has been taken. */
  onFrame(): void;
}

/** A socket that has shaken hands, at either end. It is what its read loop and its write loop share. */
export class Link implements Contact {
  readonly handshake: Handshake;
  readonly peer: Endpoint;
  readonly type: ConnectionType;
  readonly dialled: boolean;
  readonly incarnation: string | undefined;
  readonly openedAt: number;
  /** Control messages to write, ahead of any other. */
  readonly controlQueue: ControlMessage[] = [];
  readonly heartbeat: Heartbeat | undefined;
  /** Only `on` changes it. */
  state: LinkState;
  /** Why it broke, if it did. */
  error: Error | undefined = undefined;
  /** Set by the session that has dialled it. */
  sent: SentRequests | undefined = undefined;
  /** Whether the peer may be listened to. It is a promise while `authenticate` is deciding. */
  trusted: boolean | Promise<void> = true;
  /** Wakes the write loop. */
  onControlQueued: () => void = () => {};
  heardAt: number;
  /** What the read loop waits for, while it has stopped reading. */
  pausedFor: "permits" | "thread" | "trust" | undefined = undefined;
  /** Set while a shutdown takes in the messages that had arrived before it. The goodbye ends that. */
  catchUp: ReadObserver | undefined = undefined;
  /** Whether the acceptor's last beat said that it was pushing back. */
  peerPaused = false;
  /** How many full nodes in a row that peer was waiting for. */
  peerWaitDepth = 0;
  /** The frame that is being read, and how many of its messages have been taken. */
  frame = 0;
  taken = 0;
  readonly #parts: Parts;
  readonly #observers: LinkObserver[] = [];
  /** Who waits for each CANCELLED, by serial number. */
  readonly #asked = new Map<number, (read: boolean) => void>();
  #serial = 0;
  /** How many messages have been written that no reply will vouch for, and how many the peer has read. */
  #written = 0;
  #confirmed = 0;
  #lastDeadline = 0;
  #saidPaused = false;
  #waitDepth = 0;
  #endLimit: Timer | undefined;

  constructor(parts: Parts, handshake: Handshake) {
    const { clock, timers, reachability, local } = parts;
    const { hello, input, socket } = handshake;
    this.#parts = parts;
    this.handshake = handshake;
    this.peer = handshake.peer;
    this.type = handshake.purpose as ConnectionType;
    this.dialled = handshake.direction === "outbound";
    this.incarnation = hello?.incarnation;
    this.state = this.dialled ? "open" : "new";
    this.openedAt = this.heardAt = clock.now();
    this.heartbeat = hello && new Heartbeat(parts, this);
    input.onRead = (): void => {
      timers.heard = true;
      this.heardAt = timers.recent();
      this.heartbeat?.onRead();
      reachability.onHeard(this);
      if (this.state === "overdue") reachability.onRecovered(this);
      if (this.state !== "open") this.on("heard");
    };
    // It makes each read dearer, and a listener holds the process open anyway.
    if (this.dialled && local.phase !== "listening") socket.unref?.();
    if (!handshake.side) this.#announce();
    else if (hello?.leaving && !this.dialled) reachability.onGoodbye(this);
  }

  /** Whether the read loop has stopped reading. */
  get readPaused(): boolean {
    return this.pausedFor !== undefined;
  }

  get closed(): boolean {
    return this.state === "closed";
  }

  get writable(): boolean {
    return this.state !== "closed" && this.state !== "broken";
  }

  /** Whether it takes no more messages. */
  get ended(): boolean {
    return LINK_STATES[this.state].end === undefined;
  }

  /** Whether closing the socket now could lose a message that has not expired. */
  get unconfirmed(): boolean {
    const until = this.unconfirmedUntil;
    return until !== undefined && this.#parts.clock.now() < until;
  }

  /** The last deadline of the messages that the peer has yet to confirm, or `undefined` if there are none. */
  get unconfirmedUntil(): number | undefined {
    const awaited = this.#confirmed < this.#written && this.heartbeat !== undefined && !this.closed;
    return awaited ? this.#lastDeadline : undefined;
  }

  /** Moves to the state that the table gives for an event, if it gives one, and tells the observers. */
  on(event: LinkEvent, error?: Error): void {
    const { timers, settings, events, reachability } = this.#parts;
    const { ended, handshake: { direction, side, socket } } = this;
    const state = LINK_STATES[this.state][event];
    if (state === undefined) return;
    this.state = state;
    this.error ??= error;
    this.#parts.progress.notify();
    if (state === "closed") {
      socket.close();
      timers.cancel(this.#endLimit);
      for (const tell of this.#asked.values()) tell(event === "peerEnd");
      const { peer, type, error } = this;
      if (!side) {
        events.emit("disconnect", { peer, direction, connection: connectionName(type), error });
        reachability.onClose(this, error !== undefined || event === "hangUp");
      }
    } else if (this.ended && !ended) {
      this.#endLimit = timers.after(settings.timeouts.transferMs, () => this.close());
      if (this.heartbeat !== undefined) this.controlQueue.push({ kind: END });
      this.onControlQueued();
    }
    // After its END the dialler beats no more, so only `transferMs` bounds the last reply.
    if (state === "closed" || state === "closing") this.heartbeat?.stop();
    for (const observer of this.#observers) observer.onChange?.();
    if (state === "closed") {
      for (const observer of this.#observers) {
        observer.onClose?.(this.error);
      }
    }
  }

  /**
   * Closes in order, after the write in progress. A socket that is closed with bytes unread is
   * reset, which may lose what it was still sending. So each end waits for the other's END.
   */
  end(): void {
    this.on("end");
  }

  close(error?: Error): void {
    this.on("close", error);
  }

  observe(observer: LinkObserver): void {
    this.#observers.push(observer);
  }

  /** How long nothing has arrived, though the link was being read. */
  quietMs(now: number): number {
    return this.readPaused ? 0 : Math.max(0, now - this.heardAt);
  }

  /** Stops or resumes the judging of silence, as the read loop stops and resumes. */
  pauseReading(pausedFor: Link["pausedFor"]): void {
    this.pausedFor = pausedFor;
    this.heardAt = this.#parts.clock.now();
    this.heartbeat?.wake();
    if (pausedFor === "permits" && !this.#saidPaused && !this.dialled) this.beat();
  }

  /** Sets how many full nodes in a row this node waits for, and tells a peer that it holds back. */
  reportWaitDepth(depth: number): void {
    if (depth === this.#waitDepth) return;
    this.#waitDepth = depth;
    if (this.readPaused && !this.dialled) this.beat();
  }

  /** Sends a control message, if the link can carry one. */
  sendControl(message: ControlMessage): boolean {
    if (this.heartbeat === undefined || this.ended) return false;
    if (this.controlQueue.length >= MAX_QUEUED_CONTROLS && message.kind !== GOODBYE) return false;
    this.controlQueue.push(message);
    this.onControlQueued();
    return true;
  }

  /** Sends a sign of life. If messages are unconfirmed, it is one whose answer confirms them. */
  beat(): void {
    if (this.controlQueue.length > 0) return;
    // A node that is only busy says nothing, since its peers would look for a deadlock.
    this.#saidPaused = this.readPaused && this.pausedFor !== "thread";
    if (this.#saidPaused) {
      this.sendControl({ kind: BEAT, readPaused: true, waitDepth: this.#waitDepth });
    } else if (!this.dialled || !this.confirm()) {
      this.sendControl({ kind: BEAT, readPaused: false });
    }
  }

  /** Asks the peer to confirm the messages so far. Returns false if there is no need, or it has been asked. */
  confirm(): boolean {
    if (this.#asked.size > 0 || !this.unconfirmed) return false;
    this.cancel([], Infinity);
    return true;
  }

  /**
   * Sends a CANCEL for these requests. Resolves to whether the peer has read it,
   * and so all before it, within `waitMs` and two round trips.
   */
  cancel(requests: readonly AbortedRequest[], waitMs: number): Promise<boolean> {
    const { timers } = this.#parts;
    const [serial, written] = [++this.#serial, this.#written];
    if (this.closed || this.heartbeat === undefined) return Promise.resolve(false);
    return new Promise((resolve) => {
      const tell = (read: boolean): void => {
        timers.cancel(timer);
        this.#asked.delete(serial);
        if (read) this.#confirmed = Math.max(this.#confirmed, written);
        this.#parts.progress.notify();
        resolve(read);
      };
      const timer = timers.after(waitMs + 2 * this.handshake.rttMs, () => tell(false));
      this.#asked.set(serial, tell);
      this.sendControl({ kind: CANCEL, serial, requests });
    });
  }

  /** Resolves to whether the peer is still there. One that pushes back reads nothing, but is heard. */
  async answers(): Promise<boolean> {
    const { heardAt } = this;
    if (await this.cancel([], this.state === "overdue" ? RECOVERY_MS : ANSWER_MS)) return true;
    return !this.closed && (this.readPaused || this.heardAt > heardAt);
  }

  /** Notes a message that is being written, and for which no reply is awaited. */
  expectConfirmation(deadline: number): void {
    this.#written++;
    if (deadline > this.#lastDeadline) this.#lastDeadline = deadline;
  }

  /** Says that this node is shutting down, and what it has taken. */
  sayGoodbye(): void {
    this.catchUp = undefined;
    this.#parts.progress.notify();
    if (this.handshake.side || this.incarnation === this.#parts.local.incarnation) return;
    const firstRefused = this.dialled ? undefined : { frame: this.frame, index: this.taken };
    this.sendControl({ kind: GOODBYE, firstRefused });
  }

  /** Acts on a control message from the peer, and then passes it to the observers. */
  receiveControl(message: ControlMessage): void {
    switch (message.kind) {
      case BEAT:
        this.peerPaused = message.readPaused;
        this.peerWaitDepth = message.waitDepth ?? MAX_WAIT_DEPTH;
        if (!this.dialled) this.beat();
        break;
      case CANCEL:
        this.sendControl({ kind: CANCELLED, serial: message.serial });
        break;
      case CANCELLED:
        this.#asked.get(message.serial)?.(true);
        break;
      case END:
        // An acceptor keeps reading after its END, so a dialler has nothing to finish.
        this.on(this.dialled && !this.ended ? "close" : "peerEnd");
        break;
    }
    if (this.trusted !== true) return;
    if (message.kind === GOODBYE) this.#parts.reachability.onGoodbye(this);
    for (const observer of this.#observers) observer.onControl?.(message);
  }

  onSilence(): void {
    this.close(new Error("the peer does not answer"));
    if (!this.handshake.side) this.#parts.reachability.onSilence(this.peer);
  }

  /** The peer has closed its socket. That is how a dialler without duplex ends a link. */
  onEndOfInput(): void {
    if (this.ended) this.close();
    else if (this.dialled) this.close(new Error("the peer closed the connection"));
    else this.on("hangUp");
  }

  #announce(): void {
    const { events, reachability, settings } = this.#parts;
    const { peer, direction, version, hello, socket, readFraming, writeFraming } = this.handshake;
    const { encrypted = false } = socket;
    const framing = this.dialled ? writeFraming : readFraming;
    const connection = connectionName(this.type);
    events.emit("connect", { peer, direction, connection, version, framing, encrypted });
    const admit = (): void => {
      this.trusted = true;
      if (!this.closed && !hello?.leaving) reachability.onOpen(this);
    };
    if (!this.dialled || encrypted || !hello || !settings.authenticate) return admit();
    // Without TLS a verdict proves little, so messages do not wait for it. Replies do.
    this.pauseReading("trust");
    this.trusted = authenticateDialled(this.#parts, this.handshake).then(admit, (error) => {
      this.trusted = false;
      reportRefusal(this.#parts, socket, error);
    }).then(() => this.pauseReading(undefined));
  }
}
