import { connectionName, type ConnectionType } from "../../base/connection_type.ts";
import type { Endpoint } from "../../base/endpoint.ts";
import { RequestFailureReason } from "../../base/errors.ts";
import { messageOf } from "../../base/text.ts";
import type { Timer } from "../../base/timers.ts";
import { type Dialled, MustListenError } from "../../connect/dial.ts";
import type { Link } from "../../connect/link.ts";
import type { Uses } from "../../node/parts.ts";
import { NoticeKind } from "../../wire/notice.ts";
import { SendQueue } from "../writing/send_queue.ts";
import type { ConnectionBudget } from "../budgets.ts";
import { backoffMs, type Line } from "../lines.ts";
import type { OutboundMessage } from "../outbound_message.ts";
import type { BorrowedPayload } from "../payload.ts";

type Needs = Uses<
  | "settings"
  | "clock"
  | "scope"
  | "timers"
  | "expiries"
  | "presence"
  | "requests"
  | "events"
  | "totals"
  | "buffers"
  | "pool"
>;

/** Once a side connection has reached the peer, an overdue link has this long to show that it works. */
const RECOVERY_MS = 250;

const { CLOSED, NODE_DOWN, OVERLOADED } = RequestFailureReason;

/** What a dialler needs of its set. */
export interface ConnectionOwner {
  readonly address: Endpoint;
  dial(type: ConnectionType, signal: AbortSignal): Promise<Dialled>;
  dialSide(): Promise<Link<Dialled>>;
  open(dialled: Dialled, queue: SendQueue): Line;
  /** Whether there is reason to dial, though nothing is queued. */
  needs(type: ConnectionType): boolean;
  onDialled(error: Error | undefined): void;
}

/** Keeps a socket under one queue: it dials when one is needed, backs off, and replaces a bad one. */
export class OutboundConnection {
  line: Line | undefined = undefined;
  readonly type: ConnectionType;
  readonly queue: SendQueue;
  readonly #parts: Needs;
  readonly #owner: ConnectionOwner;
  #dialling: AbortController | undefined;
  #backoff: Timer | undefined;
  #failures = 0;
  /** Whether to dial when the backoff ends, even with nothing queued. */
  #wanted = false;
  /** Whether the last link broke, and no dial has worked since. */
  #lost = false;
  /** Whether the peer on the present link has said goodbye. */
  #left = false;
  /** Why the peer cannot be reached. With `silent`, a dial takes long to find that out again. */
  #trouble: { readonly error: Error; readonly silent: boolean } | undefined;
  #failing: Timer | undefined;
  #checking = false;
  #state: "open" | "flushing" | "closed" = "open";

  constructor(
    parts: Needs,
    owner: ConnectionOwner,
    type: ConnectionType,
    budget: ConnectionBudget,
  ) {
    this.type = type;
    this.queue = new SendQueue(parts, budget);
    this.#parts = parts;
    this.#owner = owner;
  }

  /** Returns false if there are no permits for the message. */
  enqueue(message: OutboundMessage, payload: BorrowedPayload, now: number): boolean {
    if (!this.queue.add(message, payload, now)) return false;
    if (this.queue.drain !== undefined && !this.#left) return true;
    const hopeless = this.#trouble && (this.#trouble.silent || this.#backoff !== undefined);
    const impatient = message.request?.failFast || this.#trouble?.error instanceof MustListenError;
    if (hopeless && impatient || this.#left && this.#state === "flushing") {
      this.#failSoon();
    }
    this.connect();
    return true;
  }

  /** Dials, now or when the backoff ends, unless there is a link or a dial already. */
  connect(): void {
    if (this.line !== undefined) this.#wanted ||= this.line.retired;
    else if (this.#dialling !== undefined || this.#state === "closed") return;
    else if (this.#backoff === undefined) this.#parts.scope.run(() => this.#dial());
    else this.#wanted = true;
  }

  /** Ends the backoff early, since there is reason to think that a dial will work. */
  hurry(): void {
    this.#parts.timers.cancel(this.#backoff);
    this.#backoff = undefined;
    const watched = this.#lost && this.#state === "open" && this.#parts.presence.watched;
    if (this.#wanted || watched || this.queue.next() || this.#owner.needs(this.type)) {
      this.connect();
    }
  }

  /** The peer has dialled this node, so it is up. */
  onPeerSeen(): void {
    if (this.line === undefined) this.#trouble = undefined;
    this.hurry();
  }

  /** Replaces the socket, or the dial under way. Queued messages stay. */
  interrupt(): void {
    const { timers, settings: { timeouts } } = this.#parts;
    const { line } = this;
    this.#stopDialling();
    this.#failures = 0;
    this.#trouble = undefined;
    if (line !== undefined && !line.retired) {
      // The write in progress has as long as a dial may take. Replies may still come after it.
      this.#limit(
        line,
        timers.after(timeouts.connectMs, () => line.link.ended || line.link.close()),
      );
      this.#retire(line);
    }
    this.hurry();
  }

  /** From now on a failed dial discards the queue, so that closing does not wait for a dead peer. */
  beginFlush(): void {
    if (this.#state !== "open") return;
    this.#state = "flushing";
    if (this.#left) this.#failSoon();
    this.hurry();
  }

  /** Drops what is queued, and ends the link in order. */
  close(detail: string): void {
    const { timers } = this.#parts;
    this.#state = "closed";
    this.#stopDialling();
    timers.cancel(this.#backoff);
    timers.cancel(this.#failing);
    if (this.line !== undefined) this.#retire(this.line);
    this.queue.discard({ reason: CLOSED, detail });
    this.queue.close();
  }

  /** Drops the newest messages until the rest fit the connection's own budget. */
  giveUpReserve(): void {
    const { store, budget } = this.queue;
    while (
      !this.queue.drain && store.last?.holder === this.queue &&
      budget.permits.usingReserveBytes > 0
    ) {
      this.queue.drop(
        store.last,
        OVERLOADED,
        "the peer is down, and other peers need the reserve",
      );
    }
  }

  async #dial(): Promise<void> {
    const { clock, events, presence } = this.#parts;
    const { budget } = this.queue;
    const { signal } = this.#dialling = new AbortController();
    const began = clock.now();
    this.#wanted = false;
    budget.connectionAttempts++;
    try {
      const dialled = await this.#owner.dial(this.type, signal);
      if (signal.aborted) return dialled.socket.close();
      this.#dialling = this.#trouble = undefined;
      this.#wanted = this.#lost = this.#left = false;
      budget.successfulConnectionAttempts++;
      this.#owner.onDialled(undefined);
      this.#adopt(this.#owner.open(dialled, this.queue));
    } catch (cause) {
      if (signal.aborted) return;
      const error = cause instanceof Error ? cause : new Error(messageOf(cause));
      const peer = this.#owner.address;
      this.#dialling = undefined;
      this.#lost = !(error instanceof MustListenError);
      this.#trouble = { error, silent: error.name === "TimeoutError" };
      this.#owner.onDialled(error);
      events.emit("connectError", { peer, connection: connectionName(this.type), error });
      presence.onUnreachable(peer);
      this.#backOff(clock.now() - began);

      this.#fail();
    }
  }

  #adopt(line: Line): void {
    const { link } = this.line = line;
    link.observe({
      onNotice: ({ kind }) =>
        kind === NoticeKind.GOODBYE && this.line === line && this.#onGoodbye(line, true),
      onOverdue: (overdue) => this.line === line && this.#onOverdue(line, overdue),
      onClose: (error) => this.#onClose(line, error),
    });
    if (link.handshake.hello?.leaving) this.#onGoodbye(line, false);
    else line.take("all");
    // The peer sends no reply on a connection until it has been used.
    if (link.heartbeat && (!line.busy || this.#owner.needs(this.type))) link.beat();
  }

  /** The peer may still await replies. All else waits for its next incarnation. */
  #onGoodbye(line: Line, hasServed: boolean): void {
    if (hasServed) this.#failures = 0;
    if (hasServed && line.link.handshake.resolved.length > 1) {
      // Another address of the name may do. This link stays open for its replies.
      line.take("none");
      return this.#release(line);
    }
    this.#left = true;
    this.#trouble = { error: new Error("the peer is shutting down"), silent: true };
    line.take("replies");
    this.#fail();
  }

  /** Messages wait in the queue meanwhile, where they can still take another socket. */
  #onOverdue(line: Line, overdue: boolean): void {
    line.take(overdue ? "none" : this.#left ? "replies" : "all");
    if (!overdue && !this.#left) this.#trouble = undefined;
    if (overdue && !this.#checking) this.#check();
  }

  /**
   * The peer may be paused, and then the link must stay. Or the network was cut, and TCP will take
   * long to notice when it heals. A side connection that works while the link does not tells which.
   */
  async #check(): Promise<void> {
    const { timers, clock } = this.#parts;
    this.#checking = true;
    for (let line; (line = this.line)?.link.heartbeat?.overdue && this.#state !== "closed";) {
      const { link } = line;
      const began = clock.now();
      try {
        const side = await this.#owner.dialSide();
        side.end();
        const same = side.incarnation === link.incarnation;
        if (!same && side.handshake.address === link.handshake.address) {
          link.close(new Error("the peer has restarted"));
        } else if (same) await timers.sleep(RECOVERY_MS + side.handshake.rttMs);
        if (this.line !== line || !link.heartbeat!.overdue) continue;
        this.#retire(line);
        this.#release(line);
      } catch (error) {
        if (this.line !== line || !link.heartbeat!.overdue) continue;
        this.#trouble = { error: error as Error, silent: true };
        this.#fail();
        await timers.sleep(began + 2 * RECOVERY_MS - clock.now());
      }
    }
    this.#checking = false;
  }

  /** The link lives on until the peer has read all of it, and has written its last reply. */
  #retire(line: Line): void {
    const { timers, settings } = this.#parts;
    if (line.retired) return;
    this.#limit(line, timers.after(settings.timeouts.transferMs, () => line.link.close()));
    line.retire(() => this.#release(line));
  }

  #limit({ link }: Line, timer: Timer): void {
    link.observe({ onClose: () => this.#parts.timers.cancel(timer) });
  }

  #release(line: Line): void {
    if (this.line !== line) return;
    this.line = this.#trouble = undefined;
    this.#left = false;
    this.hurry();
  }

  #onClose(line: Line, error: Error | undefined): void {
    const { link } = line;
    if (this.line !== line) return void (this.#backoff ?? this.hurry());
    if (!link.young) this.#failures = 0;
    if (error === undefined && !this.#left && (line.retired || !link.heartbeat)) {
      return this.#release(line);
    }
    this.line = undefined;
    this.#lost = link.heartbeat !== undefined;
    if (this.#left) this.#trouble = undefined;
    this.#left = false;
    this.#backOff(0);
  }

  /** A turn later, so that a caller who retries at once cannot keep the next dial from happening. */
  #failSoon(): void {
    this.#wanted ||= this.#backoff !== undefined;
    this.#failing ??= this.#parts.timers.after(1, () => {
      this.#failing = undefined;
      this.#fail();
    });
  }

  /** Fails the queued messages that are not to wait for the peer. */
  #fail(): void {
    if (this.#trouble === undefined) return;
    const cause = this.#trouble.error;
    if (cause instanceof MustListenError) {
      return this.queue.discard({ reason: CLOSED, detail: cause.message, cause });
    }
    const detail = `the peer could not be reached: ${messageOf(cause)}`;
    this.queue.discard(
      { reason: NODE_DOWN, detail, cause },
      ({ request }) => request?.failFast === true,
    );
    if (this.#state !== "flushing") return;
    this.queue.discard(
      { reason: CLOSED, detail, cause },
      ({ verb }) => !(this.#left && verb.isResponse),
    );
  }

  #stopDialling(): void {
    this.#dialling?.abort();
    this.#dialling = undefined;
  }

  /** The time that the dial took counts toward the wait. */
  #backOff(spentMs: number): void {
    const { timers, settings } = this.#parts;
    if (this.#state === "closed") return;
    timers.cancel(this.#backoff);
    const waitMs = Math.max(
      settings.timeouts.backoffMinMs / 2,
      backoffMs(settings, this.#failures++) - spentMs,
    );
    this.#backoff = timers.after(waitMs, () => this.hurry());
  }
}
