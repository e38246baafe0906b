// This folder turns an address or an accepted socket into a `Link`: an authenticated socket that
// has completed its handshake and is monitored for failure. `dial.ts` is the dialler's side,
// `listener.ts` is the acceptor's, and `admission.ts` has the checks that both make. Start with
// `Link` below and its states in `link_states.ts`. A "duplex" link carries frames both ways, and
// only a duplex link has control messages and a heartbeat. docs/wire.md describes the protocol.

import { connectionName, type ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { Timer } from "../base/timers.ts";
import type { Parts } from "../node/parts.ts";
import type { SentRequests } from "../node/pending.ts";
import type { LinkStatus } from "../node/reachability.ts";
import { type AbortedRequest, ControlKind, type ControlMessage } from "../wire/control_message.ts";
import { type Handshake, reportRefusal } from "./admission.ts";
import { authenticateDialled } from "./dial.ts";
import { Heartbeat } from "./heartbeat.ts";
import { LINK_STATES, type LinkEvent, type LinkState } from "./link_states.ts";

/** Bounds the control messages queued for a peer that does not read. Further ones are dropped. */
const MAX_QUEUED_CONTROLS = 256;

/** How long `answers` waits for the peer, in addition to two round trips. */
const ANSWER_MS = 1000;
/**
 * The shorter wait for an overdue link, on which a write has already gone unanswered for a second.
 */
const RECOVERY_MS = 250;

/**
 * A node that has paused reading may be waiting for a peer that has paused too, and so on. The
 * length of that chain is the node's "wait depth". In a deadlock the chain is a cycle, so the depth
 * grows until it reaches this cap. A peer that reports no depth is assumed to be at the cap.
 */
export const MAX_WAIT_DEPTH = 8;

const { BEAT, CANCEL, CANCELLED, END, GOODBYE } = ControlKind;

/** Listens to a link. When the link closes, `onChange` is called first and `onClose` second. */
export interface LinkObserver {
  onControl?(message: ControlMessage): void;
  onChange?(): void;
  onClose?(error: Error | undefined): void;
}

/**
 * Reports a read loop's progress, so that a graceful shutdown can tell when the messages that
 * arrived before it began have all been read.
 */
export interface ReadObserver {
  /** Called before a message is handled. `before` describes the previous message. */
  onMessage(createdAt: number, before: { createdAt: number | undefined; arrivedAt: number }): void;
  /** Called after all the messages of a frame have been handled. */
  onFrame(): void;
}

/** A socket after its handshake, at either end. Its read loop and write loop share this state. */
export class Link implements LinkStatus {
  readonly handshake: Handshake;
  readonly peer: Endpoint;
  readonly type: ConnectionType;
  readonly dialled: boolean;
  /** The random id of the peer's process. It is unset if the link is not duplex. */
  readonly incarnation: string | undefined;
  readonly openedAt: number;
  /** The control messages that wait to be written. They go before all other messages. */
  readonly controlQueue: ControlMessage[] = [];
  readonly heartbeat: Heartbeat | undefined;
  /** Only the method `on` changes this. */
  state: LinkState;
  /** The first error that the link has had, if any. */
  error: Error | undefined = undefined;
  /** The requests that were written here and await replies. The dialling session sets this. */
  sent: SentRequests | undefined = undefined;
  /** Whether `authenticate` has accepted the peer, or a promise while it is still deciding. */
  trusted: boolean | Promise<void> = true;
  /** Wakes the write loop. */
  onControlQueued: () => void = () => {};
  /** When bytes last arrived, or when reading was last paused or resumed. */
  heardAt: number;
  /** Why reading is paused: for memory permits, for a time slice, or for `authenticate`. */
  pausedFor: "permits" | "thread" | "trust" | undefined = undefined;
  /**
   * Set while a graceful shutdown reads the messages that arrived before it. `sendGoodbye` clears
   * it.
   */
  catchUp: ReadObserver | undefined = undefined;
  /** Whether the peer's last heartbeat said that its reading is paused. */
  peerPaused = false;
  /** The wait depth in the peer's last heartbeat. See `MAX_WAIT_DEPTH`. */
  peerWaitDepth = 0;
  /** The number of the frame being read, and how many of its messages have been handled. */
  frame = 0;
  messagesRead = 0;
  readonly #parts: Parts;
  readonly #observers: LinkObserver[] = [];
  /** For each unanswered CANCEL, by serial number, the function that settles its promise. */
  readonly #awaitedAcks = new Map<number, (read: boolean) => void>();
  #serial = 0;
  /** How many messages that get no reply have been written, and how many of them are confirmed. */
  #written = 0;
  #confirmed = 0;
  /** The latest deadline among the messages that `#written` counts. */
  #lastDeadline = 0;
  /** Whether this end's last heartbeat said that its reading is paused. */
  #reportedPaused = false;
  #waitDepth = 0;
  #endTimeout: Timer | undefined;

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
      timers.dataArrived = true;
      this.heardAt = timers.recent();
      this.heartbeat?.onRead();
      reachability.onHeard(this);
      if (this.state === "overdue") reachability.onRecovered(this);
      if (this.state !== "open") this.on("heard");
    };
    // An idle dialled socket must not keep the process alive. A listening node skips `unref`, which
    // makes each read slower, because its listener keeps the process alive anyway.
    if (this.dialled && local.phase !== "listening") socket.unref?.();
    if (!handshake.isSideLink) this.#announce();
    else if (hello?.leaving && !this.dialled) reachability.onGoodbye(this);
  }

  get readPaused(): boolean {
    return this.pausedFor !== undefined;
  }

  get closed(): boolean {
    return this.state === "closed";
  }

  get writable(): boolean {
    return this.state !== "closed" && this.state !== "broken";
  }

  /** True once the link has begun to close, or has failed. It then takes no more messages. */
  get ended(): boolean {
    return LINK_STATES[this.state].end === undefined;
  }

  /** Whether closing the socket now could lose a message that has not expired. */
  get unconfirmed(): boolean {
    const until = this.unconfirmedUntil;
    return until !== undefined && this.#parts.clock.now() < until;
  }

  /** While the peer has messages to confirm, the time by which they will all have expired. */
  get unconfirmedUntil(): number | undefined {
    const awaited = this.#confirmed < this.#written && this.heartbeat !== undefined && !this.closed;
    return awaited ? this.#lastDeadline : undefined;
  }

  /** Applies an event from `LINK_STATES`. If the state changes, notifies the observers. */
  on(event: LinkEvent, error?: Error): void {
    const { timers, settings, events, reachability } = this.#parts;
    const { ended, handshake: { direction, isSideLink, socket } } = this;
    const state = LINK_STATES[this.state][event];
    if (state === undefined) return;
    this.state = state;
    this.error ??= error;
    this.#parts.progress.notify();
    if (state === "closed") {
      socket.close();
      timers.cancel(this.#endTimeout);
      for (const settle of this.#awaitedAcks.values()) settle(event === "peerEnd");
      const { peer, type, error } = this;
      if (!isSideLink) {
        events.emit("disconnect", { peer, direction, connection: connectionName(type), error });
        reachability.onClose(this, error !== undefined || event === "hangUp");
      }
    } else if (this.ended && !ended) {
      this.#endTimeout = timers.after(settings.timeouts.transferMs, () => this.close());
      if (this.heartbeat !== undefined) this.controlQueue.push({ kind: END });
      this.onControlQueued();
    }
    // The dialler sends no heartbeats after its END, so the acceptor stops expecting them. Only
    // `transferMs` then limits how long the acceptor's last reply may take.
    if (state === "closed" || state === "closing") this.heartbeat?.stop();
    for (const observer of this.#observers) observer.onChange?.();
    if (state === "closed") {
      for (const observer of this.#observers) {
        observer.onClose?.(this.error);
      }
    }
  }

  /**
   * Closes gracefully, after the write in progress. Closing a socket with unread bytes resets it,
   * which can lose data that is still being sent. So each end waits for the other's END message.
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

  /** How long the link has received nothing. It is 0 while reading is paused. */
  quietMs(now: number): number {
    return this.readPaused ? 0 : Math.max(0, now - this.heardAt);
  }

  /**
   * Records that reading is paused or, with `undefined`, resumed. The time of a pause does not
   * count as time in which the peer sent nothing.
   */
  pauseReading(pausedFor: Link["pausedFor"]): void {
    this.pausedFor = pausedFor;
    this.heardAt = this.#parts.clock.now();
    this.heartbeat?.wake();
    if (pausedFor === "permits" && !this.#reportedPaused && !this.dialled) this.sendHeartbeat();
  }

  /** Sets this node's wait depth. An acceptor whose reading is paused sends it to the peer. */
  reportWaitDepth(depth: number): void {
    if (depth === this.#waitDepth) return;
    this.#waitDepth = depth;
    if (this.readPaused && !this.dialled) this.sendHeartbeat();
  }

  /**
   * Queues a control message. Returns false if the link is not duplex, has ended, or already has
   * `MAX_QUEUED_CONTROLS` waiting. A GOODBYE is exempt from that limit.
   */
  sendControl(message: ControlMessage): boolean {
    if (this.heartbeat === undefined || this.ended) return false;
    if (this.controlQueue.length >= MAX_QUEUED_CONTROLS && message.kind !== GOODBYE) return false;
    this.controlQueue.push(message);
    this.onControlQueued();
    return true;
  }

  /**
   * Sends a heartbeat. A dialler with unconfirmed messages sends a request to confirm them instead.
   */
  sendHeartbeat(): void {
    // A control message that is already queued will show the peer that this node is alive.
    if (this.controlQueue.length > 0) return;
    // A pause for a time slice is not reported, since the peer would take it for a possible
    // deadlock.
    this.#reportedPaused = this.readPaused && this.pausedFor !== "thread";
    if (this.#reportedPaused) {
      this.sendControl({ kind: BEAT, readPaused: true, waitDepth: this.#waitDepth });
    } else if (!this.dialled || !this.confirm()) {
      this.sendControl({ kind: BEAT, readPaused: false });
    }
  }

  /** Asks the peer to confirm the messages so far. Returns false if not needed or already asked. */
  confirm(): boolean {
    if (this.#awaitedAcks.size > 0 || !this.unconfirmed) return false;
    this.cancel([], Infinity);
    return true;
  }

  /**
   * Sends a CANCEL for these requests, which may be none. Resolves to whether the peer confirms,
   * within `waitMs` plus two round trips, that it has read the CANCEL and everything before it.
   */
  cancel(requests: readonly AbortedRequest[], waitMs: number): Promise<boolean> {
    const { timers } = this.#parts;
    const [serial, written] = [++this.#serial, this.#written];
    if (this.closed || this.heartbeat === undefined) return Promise.resolve(false);
    return new Promise((resolve) => {
      const settle = (read: boolean): void => {
        timers.cancel(timer);
        this.#awaitedAcks.delete(serial);
        if (read) this.#confirmed = Math.max(this.#confirmed, written);
        this.#parts.progress.notify();
        resolve(read);
      };
      const timer = timers.after(waitMs + 2 * this.handshake.rttMs, () => settle(false));
      this.#awaitedAcks.set(serial, settle);
      this.sendControl({ kind: CANCEL, serial, requests });
    });
  }

  /**
   * Pings the peer, and resolves to whether it is alive. A peer whose reading is paused cannot
   * answer, so any bytes from it count too. If this end's reading is paused, the answer is yes.
   */
  async answers(): Promise<boolean> {
    const { heardAt } = this;
    if (await this.cancel([], this.state === "overdue" ? RECOVERY_MS : ANSWER_MS)) return true;
    return !this.closed && (this.readPaused || this.heardAt > heardAt);
  }

  /** Records a message that is being written, and whose arrival no reply will prove. */
  expectConfirmation(deadline: number): void {
    this.#written++;
    if (deadline > this.#lastDeadline) this.#lastDeadline = deadline;
  }

  /**
   * Announces this node's shutdown. An acceptor adds the position of the first message that it will
   * not run.
   */
  sendGoodbye(): void {
    this.catchUp = undefined;
    this.#parts.progress.notify();
    if (this.handshake.isSideLink || this.incarnation === this.#parts.local.incarnation) return;
    const firstRefused = this.dialled ? undefined : { frame: this.frame, index: this.messagesRead };
    this.sendControl({ kind: GOODBYE, firstRefused });
  }

  /** Acts on a control message from the peer, and then passes it to the observers. */
  receiveControl(message: ControlMessage): void {
    switch (message.kind) {
      case BEAT:
        this.peerPaused = message.readPaused;
        this.peerWaitDepth = message.waitDepth ?? MAX_WAIT_DEPTH;
        if (!this.dialled) this.sendHeartbeat();
        break;
      case CANCEL:
        this.sendControl({ kind: CANCELLED, serial: message.serial });
        break;
      case CANCELLED:
        this.#awaitedAcks.get(message.serial)?.(true);
        break;
      case END:
        // An acceptor keeps reading after its own END, until the socket closes. So a dialler that
        // receives an END before it has begun to close may close the socket without an END of its
        // own.
        this.on(this.dialled && !this.ended ? "close" : "peerEnd");
        break;
    }
    if (this.trusted !== true) return;
    if (message.kind === GOODBYE) this.#parts.reachability.onGoodbye(this);
    for (const observer of this.#observers) observer.onControl?.(message);
  }

  /** Closes the link because the peer has not answered for too long. */
  onSilence(): void {
    this.close(new Error("the peer does not answer"));
    if (!this.handshake.isSideLink) this.#parts.reachability.onSilence(this.peer);
  }

  /** Called when the peer has closed its socket, which is the normal end of a non-duplex link. */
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
    // Without TLS the peer's identity cannot be proved anyway, so outgoing messages do not wait for
    // `authenticate`. Replies are not read until it has accepted the peer.
    this.pauseReading("trust");
    this.trusted = authenticateDialled(this.#parts, this.handshake).then(admit, (error) => {
      this.trusted = false;
      reportRefusal(this.#parts, socket, error);
    }).then(() => this.pauseReading(undefined));
  }
}
