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

/** Told how a write has ended: with its failure, or with nothing if it was answered. */
export type WriteOutcome = (failure?: RequestFailure) => void;

const { CLOSED, NODE_DOWN, OVERLOADED, TIMEOUT } = RequestFailureReason;

/** Keeps each write that allows hints as it was sent, until it is known whether it was lost. */
export class Hints {
  onHint: HintHook | undefined;
  readonly #parts: Needs;
  readonly #kept: KeptPayloads;

  constructor(parts: Needs, kept: KeptPayloads) {
    this.#parts = parts;
    this.#kept = kept;
  }

  /** A write that there is no room to keep is hinted at once, since it may yet be lost. */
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
    this.#kept.spare(lease);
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

/** Whether a failure means that a write was lost, rather than rejected. */
function wasLost(failure: RequestFailure): boolean {
  const { reason, remote } = failure;
  return reason === CLOSED || sourceOf(failure) === "shed" ||
    !remote && [TIMEOUT, OVERLOADED, NODE_DOWN].includes(reason);
}

/** The caller may have changed its value since, so the payload is read back from its bytes. */
function asSent({ message, encoded: { bytes, variants, version } }: Write): Message {
  try {
    const input = new DataInput(bytes.subarray(0, variants?.[0].length), version);
    return createMessage({ ...message, payload: decodeWhole(message.verb.codec, input) });
  } catch {
    // A node that only sends a verb may have a codec that cannot decode it.
    return message;
  }
}
