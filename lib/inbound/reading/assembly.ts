import { ProtocolError, RequestFailureReason } from "../../base/errors.ts";
import type { Timer, Timers } from "../../base/timers.ts";
import type { InboundMessage } from "../inbound_message.ts";
import type { Dispatcher } from "../dispatcher.ts";

/** A message that spans frames. Once it is dropped, the rest of its bytes are only counted. */
export class Assembly {
  readonly message: InboundMessage;
  readonly #timers: Timers;
  readonly #dispatcher: Dispatcher;
  readonly #size: number;
  readonly #overdue: Timer;
  #received = 0;

  /** `overdue` is cancelled when the message has ended. */
  constructor(
    timers: Timers,
    dispatcher: Dispatcher,
    message: InboundMessage,
    size: number,
    overdue: Timer,
  ) {
    this.#timers = timers;
    this.#dispatcher = dispatcher;
    this.message = message;
    this.#size = size;
    this.#overdue = overdue;
    if (message.ended) return;
    message.whenCancelled(() => this.#dispatcher.drop(this.message, "ABORTED", ""));
    message.timer = timers.at(
      message.deadline,
      () => this.#dispatcher.drop(this.message, RequestFailureReason.TIMEOUT, ""),
    );
  }

  /** Adds the next piece. Returns true if it was the last. */
  add(piece: Uint8Array, now: number): boolean {
    const at = this.#received;
    const done = this.#count(piece.length);
    if (this.message.ended) return done;
    (this.message.encoded ?? this.#dispatcher.payloads.allocate(this.message, this.#size)).set(
      piece,
      at,
    );
    if (done) {
      this.#timers.cancel(this.message.timer);
      this.#dispatcher.deliverLarge(this.message, now);
    }
    return done;
  }

  /** Notes a piece that was damaged. Returns true if it was the last. */
  lose(size: number): boolean {
    this.#dispatcher.drop(
      this.message,
      RequestFailureReason.SERIALIZATION,
      "it was corrupted on the way",
    );
    return this.#count(size);
  }

  /** The connection has ended first. */
  abandon(): void {
    if (this.#received === this.#size) return;
    this.#timers.cancel(this.#overdue);
    this.#dispatcher.drop(
      this.message,
      RequestFailureReason.CLOSED,
      "the connection closed before all of it had arrived",
    );
  }

  #count(size: number): boolean {
    if (this.#received + size > this.#size) {
      throw new ProtocolError("a message is longer than its envelope says");
    }
    this.#received += size;
    if (this.#received < this.#size) return false;
    this.#timers.cancel(this.#overdue);
    return true;
  }
}
