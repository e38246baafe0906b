import { invalid } from "../base/check.ts";
import { codecFailureReason, ProtocolError, RequestFailureReason } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import { readFailure } from "../message/failure.ts";
import { builtInVerb, type VerbDefinition } from "../message/verb.ts";
import { Verb } from "../message/verb_ids.ts";
import { type Via, viaOf } from "../message/via.ts";
import type { Uses } from "../node/parts.ts";
import type { PendingRequest } from "../node/pending.ts";
import { NO_FAILURE, VERB_TIMEOUT } from "../wire/envelope.ts";
import { isProbe } from "../wire/probe.ts";
import { Cancels } from "./cancels.ts";
import {
  type Arrival,
  type HandOff,
  InboundMessage,
  type Registration,
} from "./inbound_message.ts";
import { DeferredCost } from "./thread/deferred_work.ts";
import { LearnedLimit } from "./limits/learned_limit.ts";
import type { Dispatcher } from "./dispatcher.ts";
import type { Origin } from "./origin.ts";
import type { Responder } from "./responder.ts";
import { RunTime } from "./stages/run_time.ts";
import type { VerbLimit } from "./limits/verb_limit.ts";

type Needs = Uses<"settings" | "local" | "requests" | "verbs" | "hooks" | "totals" | "timers">;

const { CLOSED, TIMEOUT, TOO_LARGE, UNKNOWN_VERB } = RequestFailureReason;

/**
 * The timeout to assume when a message's verb is unknown and its wire format carries no timeout.
 */
const UNKNOWN_VERB_TIMEOUT_MS = 10_000;

/** Options for running a handler, beyond those in its verb's definition. */
export interface HandlerSetup {
  /**
   * The most calls of the handler that may run at once. Without it, the node may learn a limit from
   * the run times of the handler (see `LearnedLimit`).
   */
  readonly concurrency?: number;
  readonly handOff?: HandOff;
}

/** A registration as the router sees it, with the whole interface of its verb's limit. */
export interface RegisteredHandler extends Registration {
  readonly limit: VerbLimit;
}

/** The built-in handler of ECHO and PING. The application may replace it. */
function answerEmpty(): void {}

/**
 * Represents a verb that this node does not know. All placeholders have the same name, so that a
 * peer cannot create any number of metrics by inventing verb ids.
 */
function placeholderFor(id: number): VerbDefinition {
  return { ...builtInVerb(Verb.ECHO_REQ)!, id, name: "UNKNOWN" };
}

/**
 * Keeps the table of handlers. From a message's envelope (its header) alone, the router finds the
 * message's handler or the request that it answers, and drops a message that must not run, before
 * its payload is copied or decoded.
 */
export class Router {
  readonly #parts: Needs;
  readonly #dispatcher: Dispatcher;
  readonly #responder: Responder;
  readonly cancels: Cancels;
  readonly #handlers = new Map<number, RegisteredHandler>();

  constructor(parts: Needs, dispatcher: Dispatcher, responder: Responder) {
    this.#parts = parts;
    this.#dispatcher = dispatcher;
    this.#responder = responder;
    this.cancels = new Cancels(() => dispatcher.handlers.indexForCancels());
    for (const id of [Verb.ECHO_REQ, Verb.PING_REQ]) this.register(builtInVerb(id)!, answerEmpty);
  }

  /** Sets the handler of a verb, and returns a function that removes the handler. */
  register(
    verb: VerbDefinition,
    handler: Registration["handler"],
    { concurrency, handOff }: HandlerSetup = {},
  ): () => void {
    if (typeof handler !== "function") {
      invalid(`The handler of ${verb.name}`, "a function", handler);
    }
    if (verb.isResponse) {
      throw new TypeError(`${verb.name} is a reply, so it goes to a callback, not a handler`);
    }
    const before = this.#handlers.get(verb.id);
    if (before !== undefined && before.handler !== answerEmpty) {
      throw new Error(
        `The verb id ${verb.id} has a handler already, for ${before.verb.name}; remove that one ` +
          "with the function that handle() returned, or use another id",
      );
    }
    const { stages, defaultStage } = this.#dispatcher;
    const stage = stages.get(verb.stage!) ?? defaultStage;
    const limit = stage.limitOf(verb.id);
    limit.reset(concurrency ?? (this.#learnsLimit(verb) ? new LearnedLimit() : Infinity));
    // Messages for an earlier handler of the verb may still wait, and the new limit may let them
    // start.
    if (limit.queued > 0) this.#parts.timers.after(0, stage.pump);
    const registration = {
      verb,
      handler,
      handOff,
      stage,
      limit,
      runTime: new RunTime(),
      stats: this.#parts.totals.handlers.of(verb.name),
      deferredCost: new DeferredCost(),
    };
    this.#handlers.set(verb.id, registration);
    return () => {
      if (this.#handlers.get(verb.id) !== registration) return;
      if (before === undefined) this.#handlers.delete(verb.id);
      else {
        this.#handlers.set(verb.id, before);
        before.limit.reset(Infinity);
      }
    };
  }

  /** The handlers that have been registered, without the built-in handlers of ECHO and PING. */
  get registrations(): RegisteredHandler[] {
    return [...this.#handlers.values()].filter(({ handler }) => handler !== answerEmpty);
  }

  /**
   * Returns the pending request that a message answers, if the message can take the fast path for
   * replies, and otherwise `undefined`. The fast path needs a successful reply within the size
   * limit, with no headers or other optional parameters in its envelope, on a node that has no
   * inbound filter and no latency subscriber. Most replies qualify.
   */
  plainReplyTo(envelope: Arrival, origin: Origin): PendingRequest | undefined {
    const { requests, settings, hooks: { inboundSink, latencySubscribers } } = this.#parts;
    const entry = requests.callbacks.get(envelope.id, origin.peer.address);
    if (entry === undefined) return undefined;
    const request = entry.callback;
    const plain = request.kind === "payload" && envelope.verbId === request.verb.reply!.id &&
      request.wentTo(origin.incarnation) && envelope.size <= settings.limits.maxMessageBytes &&
      envelope.paramError === undefined && envelope.extras === undefined &&
      inboundSink.size === 0 && latencySubscribers.size === 0;
    return plain ? request : undefined;
  }

  /**
   * Creates the message for an envelope, and counts it as received. If the returned message has
   * already `ended`, it was dropped or answered here, and the caller must skip its payload.
   */
  route(envelope: Arrival, origin: Origin, now: number): InboundMessage {
    const message = new InboundMessage(origin, envelope);
    const { verbId, timeoutStartedAt, expiresIn } = envelope;
    const registration = origin.dialled ? undefined : this.#handlers.get(verbId);
    if (origin.dialled && this.#isRequest(verbId)) {
      throw new ProtocolError(
        `the peer sent the verb id ${verbId} on a connection that can carry only replies`,
      );
    }
    this.#dispatcher.begin(message);
    if (registration === undefined) this.#match(message, envelope);
    if (message.answeredRequest === undefined) {
      const verbTimeoutMs = registration?.verb.timeoutMs ?? UNKNOWN_VERB_TIMEOUT_MS;
      message.timeoutMs = expiresIn === VERB_TIMEOUT ? verbTimeoutMs : expiresIn;
      message.deadline = timeoutStartedAt + message.timeoutMs;
      message.registration = registration;
      message.verb = registration?.verb;
    }
    if (message.verb === undefined) this.#dropUnclaimed(message, verbId);
    else this.#screen(message, envelope.paramError, now);
    return message;
  }

  /**
   * Whether a verb gets an adaptive concurrency limit (see `LearnedLimit`). Only verbs whose
   * requests may be shed (refused under overload) do, and only if they are not urgent and the
   * `stages` option does not configure their stage.
   */
  #learnsLimit({ reply, priority, stage }: VerbDefinition): boolean {
    const { shedding, stages } = this.#parts.settings;
    return shedding && reply !== undefined && priority !== "urgent" && !stages.has(stage!);
  }

  #isRequest(verbId: number): boolean {
    return !this.#parts.verbs.reply(verbId) &&
      (this.#handlers.has(verbId) || builtInVerb(verbId) !== undefined);
  }

  /**
   * If the message answers a pending request, this sets the message's `answeredRequest`, `deadline`
   * and `verb`.
   */
  #match(message: InboundMessage, { verbId, failureCode }: Arrival): void {
    const request = this.#parts.requests.find(message.id, message.from);
    if (
      !request?.wentTo(message.incarnation) ||
      !this.#answers(request, verbId, viaOf(message.extras?.headers))
    ) {
      return;
    }
    message.answeredRequest = request;
    message.deadline = request.entry.deadline;
    if (failureCode === NO_FAILURE) message.verb = request.verb.reply;
    else {
      message.verb = builtInVerb(Verb.FAILURE_RSP);
      message.payload = readFailure(failureCode, message.extras?.headers).reason;
    }
  }

  /**
   * Whether a reply with this verb id is a valid answer to `request`. A reply to a forwarded
   * message has a `via`, which names that message's verb and the node that forwarded it. Both must
   * agree with what this node asked for.
   */
  #answers(request: PendingRequest, verbId: number, via: Via | undefined): boolean {
    if (via !== undefined) {
      const { carrier } = request;
      // `carrier` is the request that this node sent to the forwarding node.
      if (carrier === undefined || via.verbId !== request.verb.id) return false;
      if (carrier !== request && ![carrier.entry.peer, carrier.entry.alias].includes(via.from)) {
        return false;
      }
    }
    // As in Cassandra, any built-in reply verb is accepted, because messaging versions before 12
    // have only generic reply verbs.
    return verbId === request.verb.reply!.id || (builtInVerb(verbId)?.isResponse ?? false);
  }

  /** Drops a message that has no handler and answers no pending request. */
  #dropUnclaimed(message: InboundMessage, verbId: number): void {
    message.verb = this.#parts.verbs.reply(verbId);
    // If no request waits for a reply, the request has presumably timed out or been aborted
    // already. So the reply counts as expired.
    if (message.verb !== undefined || message.origin.dialled) {
      return this.#dispatcher.drop(message, TIMEOUT);
    }
    message.verb = builtInVerb(verbId) ?? placeholderFor(verbId);
    const detail = `the peer has no handler for the verb id ${verbId}`;
    this.#dispatcher.drop(message, UNKNOWN_VERB, detail);
  }

  /**
   * Drops a message that must not run. It also answers probes, the ECHOs by which a peer checks its
   * connections, which never reach a handler.
   */
  #screen(message: InboundMessage, paramError: unknown, now: number): void {
    const dispatcher = this.#dispatcher;
    const { settings: { limits: { maxMessageBytes } }, local: { phase } } = this.#parts;
    const { answeredRequest, origin, id } = message;
    if (answeredRequest === undefined && message.deadline <= now) dispatcher.drop(message, TIMEOUT);
    else if (
      answeredRequest === undefined &&
      this.cancels.wasCancelledEarly(origin.peer, origin.incarnation, id, now)
    ) {
      dispatcher.drop(message, "ABORTED");
    } else if (paramError !== undefined) {
      const detail = `its headers were refused: ${messageOf(paramError)}`;
      dispatcher.drop(message, codecFailureReason(paramError), detail);
    } else if (message.size > maxMessageBytes) {
      const detail =
        `it takes ${message.size} bytes, and the receiver's limits.maxMessageBytes is ${maxMessageBytes}`;
      dispatcher.drop(message, TOO_LARGE, detail);
    } else if (message.verb!.id === Verb.ECHO_REQ && isProbe(message.extras)) {
      this.#responder.answerProbe(message, now);
      dispatcher.complete(message);
    } else if (phase !== "listening" && answeredRequest === undefined && !origin.catchingUp) {
      dispatcher.drop(message, CLOSED, "the peer is shutting down");
    }
  }
}
