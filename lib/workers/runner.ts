import type { Clock } from "../base/clock.ts";
import { Scope } from "../base/scope.ts";
import { type Codec, decodeWhole, isPooled, type PooledBytes } from "../codec/codecs.ts";
import { ByteReader } from "../codec/data_input.ts";
import { type DeferredCost, DeferredWork } from "../inbound/thread/deferred_work.ts";
import { isThenable, noReply } from "../message/handler.ts";
import type { VerbDefinition } from "../message/verb.ts";
import { PayloadEncoder } from "../outbound/payload.ts";
import type { PeerCertificate } from "../transport/transport.ts";
import { JobContext } from "./context.ts";
import type { WorkerContext } from "./handler.ts";
import { itemsOf, type Port, PortOutbox } from "./outbox.ts";
import type { Order, PortBatch, RunCommand, Setup, WorkerReport } from "./protocol.ts";
import { packThrown } from "./thrown.ts";
import { createTimeLimit, type TimeLimit } from "./time_limit.ts";

/** A finished reply waits about this long at most for others to share its hop. */
const MAX_HOLD_MS = 1;

/** A verb's handler on this thread. */
export interface Served {
  readonly verb: VerbDefinition;
  readonly handler: (payload: unknown, context: WorkerContext) => unknown;
  /** How long it kept the thread last time. */
  lastMs: number;
  readonly deferredCost: DeferredCost;
}

/** The worker's end: decodes each message, runs its handler and encodes the reply. */
export class Runner {
  readonly #served: ReadonlyMap<number, Served>;
  readonly #outbox: PortOutbox<WorkerReport>;
  readonly #encoder: PayloadEncoder;
  readonly #stuckMs: number;
  readonly #limit: TimeLimit = createTimeLimit();
  readonly #clock: Clock;
  readonly #deferred: DeferredWork;
  /** The certificates that the node has sent, by their slots. */
  readonly #certificates: PeerCertificate[] = [];
  readonly #awaiting = new Map<number, JobContext>();
  /** Each order starts from the context of `serve`'s call, so none sees what another has entered. */
  readonly #scope = new Scope();

  constructor(port: Port, setup: Setup, served: ReadonlyMap<number, Served>, clock: Clock) {
    this.#clock = clock;
    this.#deferred = new DeferredWork(clock);
    this.#served = served;
    this.#outbox = new PortOutbox(port);
    this.#encoder = new PayloadEncoder(setup.versions, setup.maxMessageBytes);
    this.#stuckMs = setup.stuckMs;
  }

  take(batch: PortBatch): void {
    const orders = itemsOf<Order>(batch);
    let longestMs = 0;
    for (const order of orders) {
      if (order[0] === "run") longestMs = Math.max(longestMs, order[6]);
    }
    // Twice, so that the node gives up first, and says why.
    this.#limit(longestMs + 2 * this.#stuckMs, () => this.#obey(orders));
  }

  #obey(orders: readonly Order[]): void {
    const [began, date] = [this.#clock.now(), this.#clock.wallTime()];
    let flushedAt = began;
    for (const order of orders) {
      if (order[0] === "abort") {
        this.#scope.run(() => this.#awaiting.get(order[1])?.abort(order[2], order[3]));
        continue;
      }
      const served = this.#served.get(order[2])!;
      if (order[12] !== undefined) this.#certificates[order[11]] = order[12];
      const now = this.#clock.now();
      if (now + served.lastMs - flushedAt > MAX_HOLD_MS) {
        this.#outbox.flush();
        flushedAt = now;
      }
      // Dates are whole milliseconds, so this is the least time that it has been under way.
      const deadline = began + order[6] - Math.max(0, date - order[7] - 1);
      this.#outbox.add(this.#scope.run(() => this.#run(served, order, deadline, now)));
    }
    this.#outbox.flush();
  }

  #run(served: Served, order: RunCommand, deadline: number, now: number): WorkerReport {
    const [, id, , bytes, version, from, leftMs, , headers, forwards, ageMs, slot] = order;
    const { verb, handler } = served;
    if (deadline <= now) return ["expired", id, undefined];
    let payload: unknown;
    try {
      payload = decodeWhole(verb.codec, new ByteReader(bytes, version));
    } catch (error) {
      return ["undecodable", id, undefined, packThrown(error)];
    }
    if (forwards) {
      // The targets may speak other versions than the sender, and only this thread has the codec.
      this.#outbox.add(this.#encode("forward", id, verb.codec, payload));
      this.#outbox.flush();
    }
    const context = new JobContext(this.#clock, from, deadline, headers, this.#certificates[slot]);
    let report: WorkerReport;
    this.#deferred.onStart(now);
    try {
      const result = handler(payload, context);
      report = isThenable(result)
        ? this.#await(id, served, payload, context, result, ageMs + leftMs - (deadline - now))
        : this.#reply(id, verb, result);
    } catch (error) {
      report = failed(id, context, error);
    }
    if (report[0] !== "awaiting") {
      release(verb, payload);
      this.#deferred.onImmediateEnd(this.#clock.now());
    }
    (report as unknown as unknown[])[2] = served.lastMs = this.#clock.now() - now;
    return report;
  }

  #await(
    id: number,
    { verb, deferredCost }: Served,
    payload: unknown,
    context: JobContext,
    result: unknown,
    waitedMs: number,
  ): WorkerReport {
    const startedAt = this.#clock.now();
    const deferredMs = this.#deferred.onAwait(deferredCost, waitedMs, startedAt);
    const end = (report: WorkerReport): void => {
      const now = this.#clock.now();
      this.#deferred.onEnd(deferredCost, now - startedAt, now);
      this.#awaiting.delete(id);
      release(verb, payload);
      this.#outbox.add(report);
    };
    this.#awaiting.set(id, context);
    Promise.resolve(result).then(
      (value) => end(this.#reply(id, verb, value)),
      (error) => end(failed(id, context, error)),
    );
    const full = !this.#deferred.hasRoom;
    if (full) this.#deferred.whenRoom(() => this.#outbox.add(["room", id, undefined]));
    return ["awaiting", id, undefined, deferredMs, full];
  }

  #reply(id: number, { reply }: VerbDefinition, value: unknown): WorkerReport {
    if (reply === undefined || value === noReply) return ["silent", id, undefined];
    return this.#encode("reply", id, reply.codec, value);
  }

  #encode(
    kind: "reply" | "forward",
    id: number,
    codec: Codec<unknown>,
    value: unknown,
  ): WorkerReport {
    try {
      const payload = this.#encoder.encode(codec, value);
      // The handler may keep the array that it returned, so that is copied.
      const bytes = payload.array ?? payload.out.bytes.subarray(0, payload.length);
      const packed = this.#outbox.pack(bytes, false);
      this.#encoder.recycle(payload);
      return [kind, id, undefined, packed, payload.variants];
    } catch (error) {
      return [kind === "reply" ? "unencodable" : "unforwardable", id, undefined, packThrown(error)];
    }
  }
}

function release({ codec }: VerbDefinition, payload: unknown): void {
  if (isPooled(codec)) (payload as PooledBytes)[Symbol.dispose]();
}

function failed(id: number, context: JobContext, error: unknown): WorkerReport {
  return [context.isAbort(error) ? "gaveUp" : "threw", id, undefined, packThrown(error)];
}
