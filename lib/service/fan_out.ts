import { checkKeys, checkOptional, invalid } from "../base/check.ts";
import type { Endpoint, EndpointLike } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import { Message } from "../message/message.ts";
import type { VerbLike } from "../message/verb.ts";
import { type Caller, REQUEST_OPTIONS, type RequestOptions } from "./caller.ts";

/** What `fanOut` takes besides the message. */
export interface FanOutOptions extends RequestOptions {
  /** How many replies are enough. A quorum is more than half of the peers. Default: `"all"`. */
  required?: "one" | "quorum" | "all" | number;
  /** Tell the `onHint` hook of each copy that is lost, even after the call has settled. */
  allowHints?: boolean;
}

/** One peer's reply to a fan-out. */
export interface PeerReply<T> {
  /** The peer. */
  readonly peer: Endpoint;
  /** Its reply. */
  readonly value: T;
}

/** Too many peers of a fan-out failed for the required count of replies to be reached. */
export class QuorumFailure extends Error {
  /** Always `"QuorumFailure"`. */
  override readonly name: string = "QuorumFailure";
  /** How many replies were required. */
  readonly required: number;
  /** The replies that had come. */
  readonly replies: readonly PeerReply<unknown>[];
  /** Why each of the failed peers failed. */
  readonly failures: ReadonlyMap<Endpoint, RequestFailure>;

  /** Makes the error from the state of a fan-out. */
  constructor(
    required: number,
    replies: readonly PeerReply<unknown>[],
    failures: ReadonlyMap<Endpoint, RequestFailure>,
  ) {
    const reasons = Array.from(failures, ([peer, { reason }]) => `${peer} ${reason}`).join(", ");
    super(`Too many peers failed for the required count of replies, ${required}: ${reasons}`);
    this.required = required;
    this.replies = replies;
    this.failures = failures;
  }
}

const { UNKNOWN } = RequestFailureReason;

function countOf(required: FanOutOptions["required"], peers: number): number {
  if (required === "one") return 1;
  if (required === "quorum") return Math.floor(peers / 2) + 1;
  if (required === "all" || required === undefined) return peers;
  if (Number.isInteger(required) && required >= 0 && required <= peers) return required;
  const rule = `"one", "quorum", "all" or a count of at most the ${peers} peers`;
  return invalid("required", rule, required);
}

/** Sends one payload to many peers, and settles as soon as the outcome is sure. */
export function fanOut(
  caller: Caller,
  verbLike: VerbLike,
  value: unknown,
  to: Iterable<EndpointLike>,
  options: FanOutOptions,
): Promise<PeerReply<unknown>[]> {
  return new Promise((resolve, reject) => {
    const verb = caller.twoWay(verbLike, "fanOut");
    checkKeys("The options object", options, [...REQUEST_OPTIONS, "required", "allowHints"]);
    const { required, allowHints, ...requestOptions } = options;
    checkOptional("allowHints", allowHints, "boolean");
    if (typeof to === "string") invalid("The peers", "a list of addresses", to);
    const peers = Array.from(to, (peer) => caller.endpoint(peer));
    const twice = peers.find((peer, index) => peers.indexOf(peer) !== index);
    if (twice !== undefined) {
      throw new TypeError(`${twice} is listed twice, so it would count twice`);
    }
    const needed = countOf(required, peers.length);
    if (needed > peers.length) throw new RangeError("There are no peers, so no reply can come");

    const replies: PeerReply<unknown>[] = [];
    const failures = new Map<Endpoint, RequestFailure>();
    const onReply = (peer: Endpoint, value: unknown): void => {
      if (replies.push({ peer, value }) === needed) resolve([...replies]);
    };
    const onFailure = (peer: Endpoint, error: unknown): void => {
      if (options.signal?.aborted && error === options.signal.reason) return reject(error);
      const failure = error instanceof RequestFailure
        ? error
        : new RequestFailure(UNKNOWN, messageOf(error), { peer, cause: error });
      if (allowHints) {
        caller.hint(() => Message.out(verb, value, { headers: options.headers }), peer, failure);
      }
      if (peers.length - failures.set(peer, failure).size === needed - 1) {
        reject(new QuorumFailure(needed, [...replies], new Map(failures)));
      }
    };
    const captured = peers.length === 0 ? undefined : caller.capture(verb, value, peers[0]);
    for (const peer of peers) {
      caller.request(verb, value, peer, requestOptions, captured)
        .then((reply) => onReply(peer, reply), (error) => onFailure(peer, error));
    }
    if (needed === 0) resolve([]);
  });
}
