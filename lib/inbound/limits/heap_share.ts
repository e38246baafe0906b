import process from "node:process";
import { getHeapStatistics } from "node:v8";
import { RUNTIME } from "../../base/runtime.ts";
import type { InboundMessage } from "../inbound_message.ts";

/** The share of the heap for the encoded size of the messages whose handlers run. */
const RUNNING_SHARE = 0.1;

/** The share of the heap for the objects that stand for received messages, payloads aside. */
const OBJECTS_SHARE = 0.2;

/** Each verb may run this many bytes, and each connection may hold this many, whatever others do. */
const GUARANTEED_BYTES = 64 * 1024;

/** The heap that Bun is taken to have at most. It is the default of Deno and Node. */
const MAX_BUN_HEAP_BYTES = 4 * 2 ** 30;

/** The size of the heap. Bun has no limit, so half of its container's memory stands in for one. */
function heapLimitBytes(): number {
  if (RUNTIME !== "bun") return getHeapStatistics().heap_size_limit;
  return Math.min(MAX_BUN_HEAP_BYTES, (process.constrainedMemory?.() || Infinity) / 2);
}

/**
 * Keeps received messages within shares of the JavaScript heap. Permits alone do not: they count
 * encoded bytes, which lie outside the heap, and a decoded payload takes several times as much.
 */
export class HeapShare {
  heapBytes: number = heapLimitBytes();
  /** The permits of the messages whose handlers run. */
  runningBytes = 0;
  /** The permits of all received messages, less their encoded size. */
  objectBytes = 0;

  /**
   * Whether a handler may start, given the bytes that its verb runs already.
   *
   * A verb must hold less than is free, so one that is stuck stops at half of the share. A nested
   * request may use all of the share, because the handlers that hold the rest may be waiting for it.
   * The message's own size is not checked, so even one that is larger than the share can start.
   */
  mayRun(message: InboundMessage, verbBytes: number): boolean {
    const freeBytes = RUNNING_SHARE * this.heapBytes - this.runningBytes;
    return verbBytes < freeBytes || message.nested && freeBytes > 0 ||
      verbBytes + message.charge <= GUARANTEED_BYTES;
  }

  /** Whether the heap has room for the objects of another message. If not, reading must pause. */
  mayHold(message: InboundMessage): boolean {
    return this.objectBytes < OBJECTS_SHARE * this.heapBytes ||
      message.permits.usingBytes < GUARANTEED_BYTES;
  }
}
