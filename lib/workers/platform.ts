import { MessageChannel, receiveMessageOnPort, Worker } from "node:worker_threads";
import { type Clock, SystemClock } from "../base/clock.ts";
import type { Port } from "./outbox.ts";
import type { PortBatch, Ready, Setup } from "./protocol.ts";

/** What a started thread reports. */
export interface ThreadEvents {
  onMessage(message: Ready | PortBatch): void;
  onError(error: unknown): void;
  onExit(code: number): void;
}

/** The node's handle on a started thread. */
export interface ThreadHandle extends Port {
  /** Takes the next batch that the thread has posted and that has not been delivered yet. */
  receive(): PortBatch | undefined;
  /** Stops delivering its messages, and resolves when it has stopped running. */
  terminate(): Promise<unknown>;
}

/** Where threads come from. Tests replace it to run workers on virtual time. */
export interface Platform {
  /** The threads' time. Real threads go on in real time, whatever the service's clock says. */
  readonly clock: Clock;
  spawn(url: URL, setup: Setup, events: ThreadEvents): ThreadHandle;
}

/** The threads of `node:worker_threads`. */
export function workerThreads(): Platform {
  return { clock: new SystemClock(), spawn };
}

function spawn(url: URL, setup: Setup, events: ThreadEvents): ThreadHandle {
  const { port1: port, port2 } = new MessageChannel();
  const worker = new Worker(url, {
    workerData: { internode: { setup, port: port2 } },
    transferList: [port2],
    // Without these, a thread that runs out of heap ends a Deno process.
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
