// Implements `fanOut`, which sends one request to several peers and waits for enough replies.

import { brand, isPromise } from "../base/brand.ts";
import { tracedResolvers } from "../base/caller_stack.ts";
import { checkKeys, checkOptional, invalid } from "../base/check.ts";
import type { Endpoint, EndpointLike } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import { createMessage, toHeaders } from "../message/message.ts";
import type { VerbLike } from "../message/verb.ts";
import { Call, REQUEST_OPTIONS, type RequestOptions } from "./call.ts";
import type { Caller } from "./caller.ts";
import type { WriteOutcome } from "./hints.ts";
import type { Captured } from "./kept_payloads.ts";

/** The options of `MessagingService.fanOut`. */
export interface FanOutOptions<Response = unknown> extends RequestOptions {
  /**
   * How many replies are needed: a count, `"one"`, `"quorum"` (more than half of the peers) or
   * `"all"`. Default: `"all"`.
   */
  required?: "one" | "quorum" | "all" | number;
  /**
   * Whether to call the service's `onHint` hook for each peer whose request may have been lost,
   * even after the call has settled. Default: false.
   */
  allowHints?: boolean;
  /**
   * Decides whether a reply counts toward `required` and is included in the result, for example to
   * count only granted votes. It must be synchronous. Default: every reply counts.
   */
  accept?(value: Response, peer: Endpoint): boolean;
}

/** One peer's reply to a fan-out. */
export interface PeerReply<T> {
  /** The peer that replied. */
  readonly peer: Endpoint;
  /** The payload of the reply. */
  readonly value: T;
}

/**
 * The error with which `fanOut` rejects when so many peers have failed, or had their replies
 * rejected, that the required number of replies cannot be reached. It is not a `RequestFailure`.
 */
export class QuorumFailure extends Error {
  static {
    brand(this, "QuorumFailure");
  }

  /** Always `"QuorumFailure"`. */
  override readonly name: string = "QuorumFailure";
  /** The number of replies that were required. */
  readonly required: number;
  /** The replies that had arrived and been accepted when the fan-out failed. */
  readonly replies: readonly PeerReply<unknown>[];
  /** The error of each peer that had failed by then. */
  readonly failures: ReadonlyMap<Endpoint, RequestFailure>;

  /** The replies for which `accept` returned false. */
  readonly rejected: readonly PeerReply<unknown>[];

  /** Creates the error. Its message lists each peer that failed or whose reply was rejected. */
  constructor(
    required: number,
    replies: readonly PeerReply<unknown>[],
    failures: ReadonlyMap<Endpoint, RequestFailure>,
    rejected: readonly PeerReply<unknown>[] = [],
  ) {
    const reasons = [
      ...Array.from(failures, ([peer, { reason }]) => `${peer} ${reason}`),
      ...rejected.map(({ peer }) => `${peer} not accepted`),
    ].join(", ");
    super(`Too many peers failed for the required count of replies, ${required}: ${reasons}`);
    this.required = required;
    this.replies = replies;
    this.failures = failures;
    this.rejected = rejected;
  }
}

const { UNKNOWN } = RequestFailureReason;
const FAN_OUT_OPTIONS = [...REQUEST_OPTIONS, "required", "allowHints", "accept"];

function countOf(required: FanOutOptions["required"], peers: number): number {
  if (required === "one") return 1;
  if (required === "quorum") return Math.floor(peers / 2) + 1;
  if (required === "all" || required === undefined) return peers;
  if (Number.isInteger(required) && required >= 0 && required <= peers) return required;
  const rule = `"one", "quorum", "all" or a count of at most the ${peers} peers`;
  return invalid("required", rule, required);
}

/** Counts the outcomes of a fan-out's requests, and settles as soon as the result is certain. */
class QuorumCount {
  readonly outcome = tracedResolvers<PeerReply<unknown>[]>();
  readonly #options: FanOutOptions;
  readonly #replies: PeerReply<unknown>[] = [];
  readonly #rejected: PeerReply<unknown>[] = [];
  readonly #failures = new Map<Endpoint, RequestFailure>();
  /**
   * The identities of the nodes that have answered. Two addresses of one node have the same
   * identity.
   */
  readonly #answered = new Set<string>();
  /** The number of distinct nodes that were asked, as far as is known. See `#isNew`. */
  #voters: number;
  #settled = false;

  constructor(options: FanOutOptions, voters: number) {
    this.#options = options;
    this.#voters = voters;
    if (countOf(options.required, voters) > voters) {
      throw new RangeError("There are no peers, so no reply can come");
    }
    this.#settleIfDecided();
  }

  /**
   * Sends the request to one peer. `hint` is given if the call has `allowHints`, and receives the
   * request's outcome. The closures in this method must not refer to the payload, which they would
   * keep in memory until the reply.
   */
  ask(caller: Caller, call: Call, value: unknown, captured: Captured, hint?: WriteOutcome): void {
    const { peer } = call;
    start(caller, call, value, captured).then(
      (reply) => {
        hint?.();
        this.#onReply(peer, reply, call.attempt?.sent?.node ?? peer);
      },
      (error) => {
        const failure = toFailure(error, peer);
        const ended = (signal?: AbortSignal): boolean =>
          call.isAbortedBy(signal) && error === signal.reason;
        // A request that the caller aborted needs no hint. A request that was aborted through its
        // `parent` handler's signal is reported to `hint` as a failure, and so may get a hint.
        hint?.(ended(call.signal) ? undefined : failure);
        if (ended(call.signal) || ended(call.parentSignal)) return this.outcome.reject(error);
        const node = failure.remote ? call.attempt?.sent?.node : undefined;
        if (node === undefined || this.#isNew(node)) this.#failures.set(peer, failure);
        this.#settleIfDecided();
      },
    );
  }

  /**
   * Records an answer from `node`, and returns whether it is the first. A node that was listed
   * under two addresses gets only one vote, so a second answer reduces the number of voters.
   */
  #isNew(node: string): boolean {
    const isNew = !this.#answered.has(node);
    if (isNew) this.#answered.add(node);
    else this.#voters--;
    return isNew;
  }

  #onReply(peer: Endpoint, value: unknown, node: string): void {
    if (this.#settled) return;
    if (this.#isNew(node)) {
      try {
        (this.#accepts(value, peer) ? this.#replies : this.#rejected).push({ peer, value });
      } catch (error) {
        this.#failures.set(peer, toFailure(error, peer));
      }
    }
    this.#settleIfDecided();
  }

  #accepts(value: unknown, peer: Endpoint): boolean {
    if (this.#options.accept === undefined) return true;
    const verdict: unknown = this.#options.accept(value, peer);
    if (!isPromise(verdict)) return Boolean(verdict);
    verdict.catch(() => {});
    throw new TypeError("accept must be synchronous");
  }

  #settleIfDecided(): void {
    if (this.#settled) return;
    const { required } = this.#options;
    const needed = typeof required === "number" ? required : countOf(required, this.#voters);
    const possible = this.#voters - this.#failures.size - this.#rejected.length;
    this.#settled = this.#replies.length >= needed || possible < needed;
    if (this.#replies.length >= needed) this.outcome.resolve(this.#replies);
    else if (this.#settled) {
      this.outcome.reject(
        new QuorumFailure(needed, this.#replies, new Map(this.#failures), this.#rejected),
      );
    }
  }
}

/**
 * Starts one request, and turns a synchronous exception into a rejection. `Caller.call` throws if
 * an interceptor of an earlier request of this fan-out has aborted their shared signal.
 */
function start(caller: Caller, call: Call, value: unknown, captured: Captured): Promise<unknown> {
  try {
    return caller.call(call, value, captured);
  } catch (error) {
    return Promise.reject(error);
  }
}

function toFailure(error: unknown, peer: Endpoint): RequestFailure {
  if (error instanceof RequestFailure) return error;
  return new RequestFailure(UNKNOWN, messageOf(error), { peer, cause: error });
}

/** Sends one payload to many peers, encoding it once. Invalid arguments throw synchronously. */
export function fanOut(
  caller: Caller,
  verbLike: VerbLike,
  value: unknown,
  to: Iterable<EndpointLike>,
  options: FanOutOptions,
): Promise<PeerReply<unknown>[]> {
  const verb = caller.twoWay(verbLike, "fanOut");
  checkKeys("The options object", options, FAN_OUT_OPTIONS);
  const { required, allowHints, accept } = options;
  checkOptional("allowHints", allowHints, "boolean");
  checkOptional("accept", accept, "function");
  if (typeof to === "string") invalid("The peers", "a list of addresses", to);
  const peers = [...to].map((peer) => caller.endpoint(peer));
  const twice = peers.find((peer, index) => peers.indexOf(peer) !== index);
  if (twice !== undefined) throw new TypeError(`${twice} is listed twice, so it would count twice`);
  const count = new QuorumCount({ required, accept }, peers.length);
  if (peers.length === 0) return count.outcome.promise;

  const calls = peers.map((peer) => new Call(verb, peer, options));
  calls[0].throwIfAborted();
  const captured = caller.capture(verb, value, peers[0]);
  const write = allowHints &&
    createMessage({ verb, payload: value, headers: toHeaders(calls[0].headers ?? {}) });
  for (const call of calls) {
    const hint = write && captured.encoded
      ? caller.hints.keep(write, captured, call.peer)
      : undefined;
    count.ask(caller, call, value, captured, hint);
  }
  return count.outcome.promise;
}
