import type { MessageId, ReturnAddress } from "../message/message.ts";

/**
 * How long the last started message of a verb is remembered. Five minutes is far longer than a
 * replaced link can go on delivering, and too short for a sender to use up half of the id range.
 */
const REMEMBER_MS = 300_000;

/**
 * Ids have 31 bits, count up and wrap around. They are compared by serial number arithmetic: an id
 * is later than another if it is ahead by less than half of the range.
 */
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

/** The last message of one sender and verb whose handler has started. */
interface Started {
  id: number;
  at: number;
  /** A weak reference, because a strong one would keep a closed link's buffers in memory. */
  origin: WeakRef<SendingLink>;
}

/**
 * Returns a key for the sending process and the address by which it knows this node. The key of a
 * return address holds both, and ends with the number of the sender's session. That number is left
 * out here, because `closeOutbound` starts a new session whose message ids continue from those of
 * the old session.
 */
function senderOf({ returnAddress }: SendingLink): string {
  const { key } = returnAddress!;
  return key.slice(0, key.lastIndexOf(" "));
}

/**
 * Keeps one peer's messages of ordered verbs in order across a reconnect. A single link delivers in
 * order by itself. But a link that was replaced may still deliver old messages after the new link
 * has delivered later ones, and those old messages must not run.
 */
export class Sequences {
  /** The last message that has started, for each sender and each verb. */
  readonly #last = new Map<string, Started>();

  /**
   * Records that a message starts. If a later message of the same sender and verb has already
   * started, this records nothing and returns false.
   */
  tryStart({ origin, verbId, id: wireId }: OrderedMessage, now: number): boolean {
    const [key, id] = [`${senderOf(origin)} ${verbId}`, Number(wireId)];
    const last = this.#last.get(key);
    if (last?.origin.deref() === origin) {
      last.id = id;
      last.at = now;
      return true;
    }
    // The message came on another link than the last message that started, or is the first of its
    // sender and verb. It has been overtaken if its id is behind that of the last message.
    for (const [old, { at }] of this.#last) if (now - at > REMEMBER_MS) this.#last.delete(old);
    if (this.#last.has(key) && (id - last!.id & ID_MASK) > ID_MASK / 2) return false;
    this.#last.set(key, { id, at: now, origin: new WeakRef(origin) });
    return true;
  }
}
