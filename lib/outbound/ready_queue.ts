import { assertInvariant } from "../base/assert.ts";
import { tracedResolvers } from "../base/caller_stack.ts";
import type { ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { type Linked, List } from "../base/list.ts";
import { SignalWatch, type Watch } from "../base/signals.ts";
import type { Uses } from "../node/parts.ts";
import type { ConnectionBudget } from "./budgets.ts";

type Needs = Uses<"clock" | "local">;

/** The part of a connection's budget that `ReadyQueue` uses. */
type WritableBudget = Pick<ConnectionBudget, "isWritable" | "onWritable">;

/** The options of `ready`, which waits until a peer's queue has room. */
export interface ReadyOptions {
  /** The connection to wait for. Default: all three. */
  connection?: ConnectionType;
  /** Aborts the wait. `ready` then rejects with the signal's reason. */
  signal?: AbortSignal;
  /**
   * The context of the handler that calls `ready`. If it is given, the wait continues during a
   * graceful shutdown, so that the handler can finish its work.
   */
  parent?: { header(name: string): string | undefined };
}

/** A call of `ready` that has not resolved yet. */
interface Producer extends Linked<Producer> {
  /** Increases with each call, so the lowest number has waited longest. */
  readonly serial: number;
  readonly list: ProducerList;
  /** True if a handler made the call, which may then keep waiting during a graceful shutdown. */
  readonly nested: boolean;
  readonly watch: Watch | undefined;
  resolve(): void;
  reject(reason: unknown): void;
}

/** The producers that wait for the same connections to become writable, oldest first. */
class ProducerList extends List<Producer> {
  readonly budgets: readonly WritableBudget[];

  constructor(budgets: readonly WritableBudget[]) {
    super();
    this.budgets = budgets;
  }
}

/**
 * Implements `ready` for one peer, which is how senders feel backpressure. A "producer" is a caller
 * that awaits `ready` in order to send.
 *
 * Producers are released one at a time. If all were released together, the first could fill the
 * queue and the others would be refused. The next producer is released when a message has been sent
 * to the peer, or else in the next event-loop iteration. Only the head of each wait list is
 * examined, so the cost of a call does not grow with the number of waiting producers.
 */
export class ReadyQueue {
  /** How many producers are waiting. */
  producers = 0;
  readonly #parts: Needs;
  readonly #peer: Endpoint;
  readonly #budgets: readonly WritableBudget[];
  /** The wait lists, keyed by the connection that is waited for. `undefined` means all three. */
  readonly #lists = new Map<ConnectionType | undefined, ProducerList>();
  readonly #signals = new SignalWatch();
  #serial = 0;
  /**
   * Set from when a producer is released until it sends. `timed` records that the fallback for a
   * producer that never sends has been scheduled.
   */
  #released: { timed: boolean } | undefined = undefined;

  /** `budgets` is indexed by `ConnectionType` minus 1. */
  constructor(parts: Needs, peer: Endpoint, budgets: readonly WritableBudget[]) {
    this.#parts = parts;
    this.#peer = peer;
    this.#budgets = budgets;
    for (const budget of budgets) budget.onWritable = this.#admitSoon;
  }

  /** Resolves when the requested connections are writable and this producer is next in order. */
  enter({ connection, signal, parent }: ReadyOptions): Promise<void> {
    if (signal?.aborted) return Promise.reject(signal.reason);
    const list = this.#listFor(connection);
    const { promise, resolve, reject } = tracedResolvers<void>();
    const producer: Producer = {
      resolve,
      reject,
      serial: this.#serial++,
      list,
      nested: parent !== undefined,
      watch: signal && this.#signals.add(signal, () => this.#take(producer).reject(signal.reason)),
      previous: undefined,
      next: undefined,
    };
    list.push(producer);
    this.producers++;
    this.#admit();
    return promise;
  }

  /** Called for each send to the peer. It allows the next producer to be released. */
  onSend(): void {
    if (this.#released === undefined) return;
    this.#released = undefined;
    this.#admitSoon();
  }

  #listFor(connection: ConnectionType | undefined): ProducerList {
    if (!this.#lists.has(connection)) {
      const all = this.#budgets;
      this.#lists.set(
        connection,
        new ProducerList(connection ? all.slice(connection - 1, connection) : all),
      );
    }
    return this.#lists.get(connection)!;
  }

  #take(producer: Producer): Producer {
    producer.list.remove(producer);
    producer.watch?.end();
    this.producers--;
    assertInvariant(this.producers >= 0, "the count of waiting producers is never negative");
    return producer;
  }

  /**
   * Runs `#admit` in a microtask, because the send or the release of permits that triggers it has
   * not finished updating the budget.
   */
  readonly #admitSoon = (): void => {
    if (this.producers > 0) Promise.resolve().then(() => this.#admit());
  };

  /**
   * Releases the oldest producer whose connections are writable, unless the previously released
   * producer has yet to send.
   */
  #admit(): void {
    if (this.#parts.local.stopping) this.#rejectForShutdown();
    if (this.#released === undefined) {
      let oldest: Producer | undefined;
      for (const { first, budgets } of this.#lists.values()) {
        if (first === undefined || !budgets.every(({ isWritable }) => isWritable)) continue;
        if (oldest === undefined || first.serial < oldest.serial) oldest = first;
      }
      if (oldest === undefined) return;
      this.#released = { timed: false };
      this.#take(oldest).resolve();
    }
    const released = this.#released;
    if (released.timed || this.producers === 0) return;
    released.timed = true;
    this.#parts.clock.nextTurn().then(() => this.#released === released && this.onSend());
  }

  #rejectForShutdown(): void {
    const { CLOSED } = RequestFailureReason;
    const draining = this.#parts.local.phase !== "closed";
    for (const list of this.#lists.values()) {
      for (let producer = list.first, next; producer !== undefined; producer = next) {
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
