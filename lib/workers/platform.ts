import { MessageChannel, receiveMessageOnPort, Worker } from "node:worker_threads";
import { type Clock, SystemClock } from "../base/clock.ts";
import type { Port } from "./outbox.ts";
import type { PortBatch, Ready, Setup } from "./protocol.ts";

/** The callbacks through which a platform reports on a thread that it has started. */
export interface ThreadEvents {
  onMessage(message: Ready | PortBatch): void;
  onError(error: unknown): void;
  onExit(code: number): void;
}

/** The main thread's handle on a worker thread. */
export interface ThreadHandle extends Port {
  /**
   * Synchronously takes the next batch that the worker has posted but `onMessage` has not been
   * given.
   */
  receive(): PortBatch | undefined;
  /**
   * Ends the worker and the delivery of its messages. Resolves when the worker has stopped running.
   */
  terminate(): Promise<unknown>;
}

/** Starts worker threads. Tests replace it to run workers on virtual time. */
export interface Platform {
  /**
   * The clock for timing the worker threads. It is separate from the service's clock, because real
   * threads run in real time even if a test gives the service a virtual clock.
   */
  readonly clock: Clock;
  spawn(url: URL, setup: Setup, events: ThreadEvents): ThreadHandle;
}

/** The platform of real threads, from `node:worker_threads`. */
export function workerThreads(): Platform {
  return { clock: new SystemClock(), spawn };
}

function spawn(url: URL, setup: Setup, events: ThreadEvents): ThreadHandle {
  const { port1: port, port2 } = new MessageChannel();
  const worker = new Worker(url, {
    workerData: { internode: { setup, port: port2 } },
    transferList: [port2],
    // Without this option, even an empty one, a worker that runs out of heap ends the whole Deno
    // process.
    resourceLimits: {},
  });
  port.on("message", events.onMessage);
  worker.on("error", events.onError);
  worker.on("exit", events.onExit);
  return {
    postMessage: (value: unknown, transfer: ArrayBuffer[]): void =>
      port.postMessage(value, transfer),
    receive: (): PortBatch | undefined => receiveMessageOnPort(port)?.message,
    terminate(): Promise<unknown> {
      port.close();
      return Promise.resolve().then(() => worker.terminate());
    },
  };
}
