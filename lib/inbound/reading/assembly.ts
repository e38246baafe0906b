import { ProtocolError, RequestFailureReason } from "../../base/errors.ts";
import type { Timer, Timers } from "../../base/timers.ts";
import type { Link } from "../../connect/link.ts";
import type { Uses } from "../../node/parts.ts";
import type { InboundMessage } from "../inbound_message.ts";
import type { Dispatcher } from "../dispatcher.ts";

/**
 * Reassembles a large message (over about 64 KiB) that spans several frames. If the message is
 * dropped part way, its remaining bytes are counted and discarded, so that the read loop can find
 * the next message.
 */
export class LargeMessageAssembly {
  readonly message: InboundMessage;
  readonly #timers: Timers;
  readonly #dispatcher: Dispatcher;
  readonly #size: number;
  /** Closes the link if the whole message has not arrived within `timeouts.transferMs`. */
  readonly #overdue: Timer;
  #received = 0;

  /** `size` is the size of the payload in bytes, as the message's envelope gives it. */
  constructor(
    { timers, settings }: Uses<"timers" | "settings">,
    dispatcher: Dispatcher,
    link: Link,
    message: InboundMessage,
    size: number,
  ) {
    this.#timers = timers;
    this.#dispatcher = dispatcher;
    this.message = message;
    this.#size = size;
    const { transferMs } = settings.timeouts;
    const overdue = `a message took longer to arrive than timeouts.transferMs, ${transferMs} ms`;
    this.#overdue = timers.after(transferMs, () => link.close(new ProtocolError(overdue)));
    if (message.ended) return;
    message.whenCancelled(() => this.#dispatcher.drop(this.message, "ABORTED", ""));
    message.timer = timers.at(
      message.deadline,
      () => this.#dispatcher.drop(this.message, RequestFailureReason.TIMEOUT, ""),
    );
  }

  /**
   * Adds the next piece of the payload. After the last piece, it delivers the message and returns
   * true.
   */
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

  /**
   * Drops the message because a piece of `size` bytes was corrupt. Returns true for the last piece.
   */
  lose(size: number): boolean {
    this.#dispatcher.drop(
      this.message,
      RequestFailureReason.SERIALIZATION,
      "it was corrupted on the way",
    );
    return this.#count(size);
  }

  /** Drops the message if it is incomplete. Call this when the link closes. */
  abandon(): void {
    if (this.#received === this.#size) return;
    this.#timers.cancel(this.#overdue);
    this.#dispatcher.drop(
      this.message,
      RequestFailureReason.CLOSED,
      "the connection closed before all of it had arrived",
    );
  }

  /** Counts received bytes, and returns whether the whole payload has now arrived. */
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
