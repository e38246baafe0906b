import type { MessageId, ReturnAddress } from "../message/message.ts";

/**
 * How long the last message of a verb is remembered. That is far longer than a replaced link can
 * still deliver, and too short for a sender's ids to wrap halfway round.
 */
const REMEMBER_MS = 300_000;

/** Ids take 31 bits, and count up. One that is less than half of that range ahead is later. */
const ID_MASK = 2 ** 31 - 1;

/** The link that a message came in on. Two messages came on one link if they share this object. */
interface SendingLink {
  readonly returnAddress: ReturnAddress | undefined;
}

/** What {@link Sequences} needs to know about a message. */
export interface OrderedMessage {
  readonly origin: SendingLink;
  readonly verbId: number;
  readonly id: MessageId;
}

interface Started {
  id: number;
  at: number;
  /** Held weakly, since a link keeps its buffers. */
  origin: WeakRef<SendingLink>;
}

/**
 * Names a sending process and what it calls this node. That is the key of its return address without
 * the session's number, because `closeOutbound` starts a new session whose ids go on from the old one's.
 */
function senderOf({ returnAddress }: SendingLink): string {
  const { key } = returnAddress!;
  return key.slice(0, key.lastIndexOf(" "));
}

/**
 * Keeps one peer's messages of ordered verbs in order across a reconnect. A link delivers in order
 * by itself, but one that was replaced may still deliver after its successor has.
 */
export class Sequences {
  /** The last message to have started, for each sender and each verb. */
  readonly #last = new Map<string, Started>();

  /** Records that a message starts. Returns false, and records nothing, if a later one has started. */
  tryStart({ origin, verbId, id: wireId }: OrderedMessage, now: number): boolean {
    const [key, id] = [`${senderOf(origin)} ${verbId}`, Number(wireId)];
    const last = this.#last.get(key);
    if (last?.origin.deref() === origin) {
      last.id = id;
      last.at = now;
      return true;
    }
    for (const [old, { at }] of this.#last) if (now - at > REMEMBER_MS) this.#last.delete(old);
    if (this.#last.has(key) && (id - last!.id & ID_MASK) > ID_MASK / 2) return false;
    this.#last.set(key, { id, at: now, origin: new WeakRef(origin) });
    return true;
  }
}
