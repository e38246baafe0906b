import { tracedResolvers } from "../base/caller_stack.ts";
import type { ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { type Linked, List } from "../base/list.ts";
import { SignalWatch, type Watch } from "../base/signals.ts";
import type { Uses } from "../node/parts.ts";
import type { ConnectionBudget } from "./budgets.ts";

type Needs = Uses<"clock" | "local">;

/** What the queue needs of a connection's budget. */
type WritableBudget = Pick<ConnectionBudget, "isWritable" | "onWritable">;

/** What `ready` takes besides the peer. */
export interface ReadyOptions {
  /** The connection to wait for. Default: all three. */
  connection?: ConnectionType;
  /** Ends the wait, with the signal's reason. */
  signal?: AbortSignal;
  /** The context of the handler that waits. A graceful shutdown then does not end the wait. */
  parent?: { header(name: string): string | undefined };
}

/** One call of `ready` that is waiting. */
interface Producer extends Linked<Producer> {
  /** Its place in the order of arrival. */
  readonly serial: number;
  readonly line: Line;
  /** Whether a graceful shutdown lets it go on. */
  readonly nested: boolean;
  readonly watch: Watch | undefined;
  resolve(): void;
  reject(reason: unknown): void;
}

/** The producers that wait for the same budgets, the oldest first. */
class Line extends List<Producer> {
  readonly budgets: readonly WritableBudget[];

  constructor(budgets: readonly WritableBudget[]) {
    super();
    this.budgets = budgets;
  }
}

/**
 * Lets the producers of one peer through one at a time, so that each finds the room that it was
 * promised. The next producer goes when a message has been sent, or else a turn later. Only the
 * first of each line is looked at, so the cost of a call does not grow with the number that wait.
 */
export class ReadyQueue {
  /** How many producers are waiting. */
  producers = 0;
  readonly #parts: Needs;
  readonly #peer: Endpoint;
  readonly #budgets: readonly WritableBudget[];
  /** By the connection that the producers wait for; `undefined` stands for all three. */
  readonly #lines = new Map<ConnectionType | undefined, Line>();
  readonly #signals = new SignalWatch();
  #serial = 0;
  /** Stands for the producer that was let through, until it has sent. */
  #pass: { timed: boolean } | undefined = undefined;

  /** `budgets` are in the order of the connection types. */
  constructor(parts: Needs, peer: Endpoint, budgets: readonly WritableBudget[]) {
    this.#parts = parts;
    this.#peer = peer;
    this.#budgets = budgets;
    for (const budget of budgets) budget.onWritable = this.#admitSoon;
  }

  /** Resolves when the budgets are writable, and it is this producer's turn. */
  enter({ connection, signal, parent }: ReadyOptions): Promise<void> {
    if (signal?.aborted) return Promise.reject(signal.reason);
    const line = this.#lineFor(connection);
    const { promise, resolve, reject } = tracedResolvers<void>();
    const producer: Producer = {
      resolve,
      reject,
      serial: this.#serial++,
      line,
      nested: parent !== undefined,
      watch: signal && this.#signals.add(signal, () => this.#take(producer).reject(signal.reason)),
      previous: undefined,
      next: undefined,
    };
    line.push(producer);
    this.producers++;
    this.#admit();
    return promise;
  }

  /** Ends the turn of the producer that was let through. */
  onSend(): void {
    if (this.#pass === undefined) return;
    this.#pass = undefined;
    this.#admitSoon();
  }

  #lineFor(connection: ConnectionType | undefined): Line {
    if (!this.#lines.has(connection)) {
      const all = this.#budgets;
      this.#lines.set(
        connection,
        new Line(connection ? all.slice(connection - 1, connection) : all),
      );
    }
    return this.#lines.get(connection)!;
  }

  #take(producer: Producer): Producer {
    producer.line.remove(producer);
    producer.watch?.end();
    this.producers--;
    return producer;
  }

  /** Waits for a microtask first, since the send or the release that calls it is not finished. */
  readonly #admitSoon = (): void => {
    if (this.producers > 0) Promise.resolve().then(() => this.#admit());
  };

  /** Lets through the oldest producer whose budgets are writable, unless another has the turn. */
  #admit(): void {
    if (this.#parts.local.stopping) this.#rejectForShutdown();
    if (this.#pass === undefined) {
      let oldest: Producer | undefined;
      for (const { first, budgets } of this.#lines.values()) {
        if (first === undefined || !budgets.every(({ isWritable }) => isWritable)) continue;
        if (oldest === undefined || first.serial < oldest.serial) oldest = first;
      }
      if (oldest === undefined) return;
      this.#pass = { timed: false };
      this.#take(oldest).resolve();
    }
    const pass = this.#pass;
    if (pass.timed || this.producers === 0) return;
    pass.timed = true;
    this.#parts.clock.nextTurn().then(() => this.#pass === pass && this.onSend());
  }

  #rejectForShutdown(): void {
    const { CLOSED } = RequestFailureReason;
    const draining = this.#parts.local.phase !== "closed";
    for (const line of this.#lines.values()) {
      for (let producer = line.first, next; producer !== undefined; producer = next) {
        next = producer.next;
        if (draining && producer.nested) continue;
        const error = new RequestFailure(CLOSED, "The service is shutting down", {
          peer: this.#peer,
        });
        this.#take(producer).reject(error);
      }
    }
  }
}
