import type { Clock } from "../base/clock.ts";
import type { ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import type { Uses } from "../node/parts.ts";
import type { ConnectionBudget } from "./budgets.ts";

type Needs = Uses<"clock" | "local">;

/** What `ready` takes besides the peer. */
export interface ReadyOptions {
  /** The connection to wait for. Default: all three. */
  connection?: ConnectionType;
  /** Ends the wait, with the signal's reason. */
  signal?: AbortSignal;
}

/**
 * Lets the producers of one peer through one at a time, so that each finds the room that it was
 * promised. The next one goes when a message has been sent, or else a turn later.
 */
export class ReadyQueue {
  /** How many producers are waiting. */
  producers = 0;
  readonly #waiters = new Set<() => void>();
  /** Stands for the producer that was let through, until it has sent. */
  #pass: { timed: boolean } | undefined = undefined;

  /** Resolves when the budgets are writable, and it is this producer's turn. */
  async enter(
    parts: Needs,
    peer: Endpoint,
    budgets: readonly ConnectionBudget[],
    signal?: AbortSignal,
  ): Promise<void> {
    let hadTurn = false;
    this.producers++;
    try {
      while (true) {
        signal?.throwIfAborted();
        if (parts.local.stopping) {
          throw new RequestFailure(RequestFailureReason.CLOSED, "The service is shutting down", {
            peer,
          });
        }
        const full = budgets.find(isFull);
        if (full !== undefined) {
          if (hadTurn) this.#next();
          hadTurn = false;
          await waitIn(full.waiters, signal);
        } else if (this.#pass === undefined && (hadTurn || this.#waiters.size === 0)) {
          this.#pass = { timed: false };
          return;
        } else {
          const turn = waitIn(this.#waiters, signal);
          this.#limitPass(parts.clock);
          await turn;
          hadTurn = true;
        }
      }
    } finally {
      this.producers--;
      if (this.#pass === undefined) this.#next();
      else this.#limitPass(parts.clock);
    }
  }

  onSend(): void {
    if (this.#pass === undefined) return;
    this.#pass = undefined;
    this.#next();
  }

  #next(): void {
    for (const wake of this.#waiters) return wake();
  }

  #limitPass(clock: Clock): void {
    const pass = this.#pass;
    if (pass === undefined || pass.timed || this.#waiters.size === 0) return;
    pass.timed = true;
    clock.nextTurn().then(() => this.#pass === pass && this.onSend());
  }
}

function isFull(budget: ConnectionBudget): boolean {
  return !budget.isWritable;
}

function waitIn(waiters: Set<() => void>, signal: AbortSignal | undefined): Promise<void> {
  return new Promise((resolve) => {
    const wake = (): void => {
      waiters.delete(wake);
      signal?.removeEventListener("abort", wake);
      resolve();
    };
    waiters.add(wake);
    signal?.addEventListener("abort", wake);
  });
}
