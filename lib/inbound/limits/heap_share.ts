import process from "node:process";
import { getHeapStatistics } from "node:v8";
import { RUNTIME } from "../../base/runtime.ts";
import type { InboundMessage } from "../inbound_message.ts";

/**
 * The permits of the running handlers may add up to this share of the heap. It is small because
 * permits count encoded bytes, and a decoded payload can be about six times as large.
 */
const RUNNING_SHARE = 0.1;

/**
 * The objects that represent received messages, without their payloads, may take this share of the
 * heap.
 */
const OBJECTS_SHARE = 0.2;

/**
 * Even when both shares of the heap are used up, each verb may run messages whose permits total
 * this many bytes, and each connection may hold as many, so that no verb or connection is starved.
 */
const GUARANTEED_BYTES = 64 * 1024;

/** The largest heap that is assumed on Bun. It is the default limit of Deno and Node. */
const MAX_BUN_HEAP_BYTES = 4 * 2 ** 30;

/** The limit of the heap. Bun has none, so half of its container's memory is used instead. */
function heapLimitBytes(): number {
  if (RUNTIME !== "bun") return getHeapStatistics().heap_size_limit;
  return Math.min(MAX_BUN_HEAP_BYTES, (process.constrainedMemory?.() || Infinity) / 2);
}

/**
 * Keeps received messages within fixed shares of the JavaScript heap. Permits, the node's memory
 * budget for messages, are not enough for that. They count encoded bytes, which lie outside the
 * heap, and a decoded payload takes several times as much inside it.
 */
export class HeapShare {
  heapBytes: number = heapLimitBytes();
  /** The total permits of the messages whose handlers are running. */
  runningBytes = 0;
  /**
   * The estimated size of the objects of all received messages: their permits, less their encoded
   * size.
   */
  objectBytes = 0;

  /**
   * Whether a message's handler may start. `verbBytes` is the permits of its verb's running
   * handlers.
   *
   * All running handlers together have a budget, which is `RUNNING_SHARE` of the heap. A handler
   * may start in any of three cases:
   *
   * - Its verb uses less of the budget than is still free. A verb whose handlers are stuck
   *   therefore stops at half of the budget.
   * - The request is nested, meaning that a handler sent it, and any of the budget is free. The
   *   running handlers may be waiting for this request.
   * - With this message, the verb would use no more than `GUARANTEED_BYTES`.
   *
   * The first two cases ignore the message's own size, so that even a message which is larger than
   * the budget can start.
   */
  mayRun(message: InboundMessage, verbBytes: number): boolean {
    const freeBytes = RUNNING_SHARE * this.heapBytes - this.runningBytes;
    return verbBytes < freeBytes || message.nested && freeBytes > 0 ||
      verbBytes + message.permitBytes <= GUARANTEED_BYTES;
  }

  /** Whether the heap has room for the objects of another message. If not, reading must pause. */
  mayHold(message: InboundMessage): boolean {
    return this.objectBytes < OBJECTS_SHARE * this.heapBytes ||
      message.permits.usingBytes < GUARANTEED_BYTES;
  }
}
