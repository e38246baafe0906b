import { Party } from "../base/fair_queue.ts";
import { List } from "../base/list.ts";
import { AbortRate } from "./abort_rate.ts";
import type { InboundMessage } from "./inbound_message.ts";
import { OverloadDetector } from "./overload_detector.ts";

/** The pace at which messages leave a queue while it has a backlog. */
export class StartInterval {
  /** A moving average of the time from one start to the next. */
  meanMs = 0;
  #lastStartAt = -Infinity;

  /** Records the start of a message that has waited since `queuedAt`. */
  observe(queuedAt: number, timeoutMs: number, now: number): void {
    const intervalMs = now - Math.max(queuedAt, this.#lastStartAt);
    // One long pause must not stand for the pace of all that follow it.
    const sampleMs = Math.min(intervalMs, timeoutMs / 4);
    this.meanMs += (sampleMs - this.meanMs) / 32;
    this.#lastStartAt = now;
  }
}

/** The messages that one peer has waiting in one queue, in their order of arrival. */
export class Flow extends Party {
  readonly messages: List<InboundMessage> = new List();
  size = 0;
  readonly interval: StartInterval = new StartInterval();
  /** The flow's own losses. They show that this peer asks for more than its share. */
  readonly losses: OverloadDetector = new OverloadDetector();
  /** The requests that were aborted while they waited, each with its age as its timeout. */
  readonly aborts: OverloadDetector = new OverloadDetector();
  readonly abortRate: AbortRate = new AbortRate();
}
