// In this file, a "write" is a request that changes data on a replica, as in a database. It does
// not mean a write to a socket. A hint tells the application, through its `onHint` hook, that such
// a request may not have reached its peer, and should be stored and sent again later. Both terms
// come from Cassandra's hinted handoff.

import type { Endpoint } from "../base/endpoint.ts";
import { type RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { decodeWhole } from "../codec/codecs.ts";
import { DataInput } from "../codec/data_input.ts";
import { sourceOf } from "../message/failure.ts";
import { createMessage, type Message } from "../message/message.ts";
import type { HintHook } from "../node/options.ts";
import type { Uses } from "../node/parts.ts";
import type { OwnedPayload } from "../outbound/payload.ts";
import type { KeptPayload, KeptPayloads } from "./kept_payloads.ts";

type Needs = Uses<"events">;

/** Reports how a write ended: with its failure, or with no argument if it needs no hint. */
export type WriteOutcome = (failure?: RequestFailure) => void;

const { CLOSED, NODE_DOWN, OVERLOADED, TIMEOUT } = RequestFailureReason;

/**
 * Keeps the encoded payload of each write that allows hints, until the write's outcome is known.
 * Calls `onHint` if the write was lost: it timed out, its peer was down, its connection closed, or
 * either node dropped it under overload.
 */
export class Hints {
  onHint: HintHook | undefined;
  readonly #parts: Needs;
  readonly #kept: KeptPayloads;

  constructor(parts: Needs, kept: KeptPayloads) {
    this.#parts = parts;
    this.#kept = kept;
  }

  /**
   * Starts to track a write, and returns the function to call with its outcome.
   *
   * The memory for kept payloads is limited. It may be full when this method is called, or this
   * payload may be evicted later to make room for a newer one. In both cases `onHint` is called
   * without waiting for the outcome, and with the reason `OVERLOADED`. The write may yet succeed,
   * but if it were lost, there would be no payload left to make the hint from.
   */
  keep(message: Message, payload: KeptPayload, to: Endpoint): WriteOutcome {
    const { events } = this.#parts;
    let write: Write | undefined = { message, encoded: payload.encoded };
    const end = (reason?: RequestFailureReason): void => {
      this.#kept.end(lease);
      if (write !== undefined && reason !== undefined) events.defer(this.#hint(write, to, reason));
      write = undefined;
    };
    const lease = this.#kept.take(payload, { onEvicted: () => end(OVERLOADED) });
    if (lease === undefined) end(OVERLOADED);
    this.#kept.markSent(lease);
    return (failure) => end(failure && wasLost(failure) ? failure.reason : undefined);
  }

  #hint(write: Write, to: Endpoint, reason: RequestFailureReason): () => void {
    return () =>
      this.#parts.events.guard("callback", () => this.onHint?.(asSent(write), to, reason), to);
  }
}

interface Write {
  readonly message: Message;
  readonly encoded: OwnedPayload;
}

/**
 * Whether a failure means that the write was lost on the way, as opposed to being rejected by its
 * handler.
 */
function wasLost(failure: RequestFailure): boolean {
  const { reason, remote } = failure;
  return reason === CLOSED || sourceOf(failure) === "shed" ||
    !remote && [TIMEOUT, OVERLOADED, NODE_DOWN].includes(reason);
}

/**
 * Returns the message as it was sent. The caller may have mutated the payload since, so the payload
 * is decoded from the kept bytes.
 */
function asSent({ message, encoded: { bytes, variants, version } }: Write): Message {
  try {
    const input = new DataInput(bytes.subarray(0, variants?.[0].length), version);
    return createMessage({ ...message, payload: decodeWhole(message.verb.codec, input) });
  } catch {
    // A node that only sends this verb may have a codec that cannot decode. Use the original
    // payload.
    return message;
  }
}
