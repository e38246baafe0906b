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
import type { PortBatch, RunCommand, Setup, WorkerCommand, WorkerReport } from "./protocol.ts";
import { packThrown } from "./thrown.ts";
import { createTimeLimit, type TimeLimit } from "./time_limit.ts";

/** A finished reply is held back for about this long at most, to be posted together with others. */
const MAX_HOLD_MS = 1;

/** A verb that this worker handles, with its handler and the handler's measured cost. */
export interface ServedVerb {
  readonly verb: VerbDefinition;
  readonly handler: (payload: unknown, context: WorkerContext) => unknown;
  /** How long the verb's last message kept the thread busy, or `Infinity` before the first. */
  lastMs: number;
  readonly deferredCost: DeferredCost;
}

/**
 * The code on a worker thread that carries out the main thread's commands. It decodes each message,
 * calls its handler, encodes the reply, and reports back.
 */
export class Runner {
  readonly #served: ReadonlyMap<number, ServedVerb>;
  readonly #outbox: PortOutbox<WorkerReport>;
  readonly #encoder: PayloadEncoder;
  readonly #stuckMs: number;
  readonly #limit: TimeLimit = createTimeLimit();
  readonly #clock: Clock;
  readonly #deferred: DeferredWork;
  /** A cache of senders' certificates. The main thread chooses the index of each. */
  readonly #certificates: PeerCertificate[] = [];
  /** The contexts of the handlers whose promises have not settled, by job id. */
  readonly #awaiting = new Map<number, JobContext>();
  /**
   * Runs each command in the `AsyncLocalStorage` context in which `serve` was called, so that no
   * handler sees a context that another handler has entered.
   */
  readonly #scope = new Scope();

  constructor(port: Port, setup: Setup, served: ReadonlyMap<number, ServedVerb>, clock: Clock) {
    this.#clock = clock;
    this.#deferred = new DeferredWork(clock);
    this.#served = served;
    this.#outbox = new PortOutbox(port);
    this.#encoder = new PayloadEncoder(setup.versions, setup.maxMessageBytes);
    this.#stuckMs = setup.stuckMs;
  }

  /**
   * Carries out a batch of commands, under a time limit that ends the thread if a handler never
   * returns. Only Deno needs and applies that limit (see `createTimeLimit`).
   */
  take(batch: PortBatch): void {
    const commands = itemsOf<WorkerCommand>(batch);
    let longestMs = 0;
    for (const command of commands) {
      // `command[6]` is the message's `timeLeftMs`. See `RunCommand` for the other indexes.
      if (command[0] === "run") longestMs = Math.max(longestMs, command[6]);
    }
    // The limit allows twice `stuckMs`, so that the main thread notices a stuck worker first, and
    // can report which verb is stuck.
    this.#limit(longestMs + 2 * this.#stuckMs, () => this.#execute(commands));
  }

  #execute(commands: readonly WorkerCommand[]): void {
    const [began, date] = [this.#clock.now(), this.#clock.wallTime()];
    let flushedAt = began;
    for (const command of commands) {
      if (command[0] === "abort") {
        this.#scope.run(() => this.#awaiting.get(command[1])?.abort(command[2], command[3]));
        continue;
      }
      const served = this.#served.get(command[2])!;
      // If the command carries a certificate, store it at the index that the main thread has
      // chosen.
      if (command[12] !== undefined) this.#certificates[command[11]] = command[12];
      const now = this.#clock.now();
      // Post the finished replies first if the next handler would probably delay them for too long.
      if (now + served.lastMs - flushedAt > MAX_HOLD_MS) {
        this.#outbox.flush();
        flushedAt = now;
      }
      // The time that the command spent in transit is deducted. Wall-clock times are whole
      // milliseconds, so 1 ms less is deducted, to be sure that the deadline is never too early.
      const deadline = began + command[6] - Math.max(0, date - command[7] - 1);
      this.#outbox.add(this.#scope.run(() => this.#run(served, command, deadline, now)));
    }
    this.#outbox.flush();
  }

  /** Handles one message, and returns the report of how it ended or that it is still awaiting. */
  #run(served: ServedVerb, command: RunCommand, deadline: number, now: number): WorkerReport {
    const [, id, , bytes, version, from, leftMs, , headers, forwards, ageMs, slot] = command;
    const { verb, handler } = served;
    if (deadline <= now) return ["expired", id, undefined];
    let payload: unknown;
    try {
      payload = decodeWhole(verb.codec, new ByteReader(bytes, version));
    } catch (error) {
      return ["undecodable", id, undefined, packThrown(error)];
    }
    if (forwards) {
      // The payload is encoded again here, because the forwarding targets may use other messaging
      // versions than the sender, and only this thread has the codec.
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
    // Fill in the report's `busyMs`.
    (report as unknown as unknown[])[2] = served.lastMs = this.#clock.now() - now;
    return report;
  }

  /** Tracks a handler that has returned a promise, and sends the final report when that settles. */
  #await(
    id: number,
    { verb, deferredCost }: ServedVerb,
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
    // If the started handlers have too much left to compute, ask the main thread to send no more
    // jobs, and send it a `room` report once that work is done.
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
      // The handler may still use an array that it returned, so the bytes are copied, not
      // transferred.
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
