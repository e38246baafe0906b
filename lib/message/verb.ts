// A verb is a kind of message, much like a gRPC method: it has a numeric id, a name, a timeout, and
// codecs for its request and its reply. This file has `defineVerb`, and the definitions of the
// verbs that Cassandra has built in.

import * as cassandra from "../codec/cassandra.ts";
import type { Bytes } from "../base/bytes.ts";
import {
  checkChoice,
  checkDuration,
  checkKeys,
  checkMethods,
  checkOptional,
  invalid,
} from "../base/check.ts";
import type { ConnectionType } from "../base/connection_type.ts";
import type { GossipDigestAck, GossipDigestAck2, GossipDigestSyn } from "../codec/cassandra.ts";
import { bytes, type Codec, none } from "../codec/codecs.ts";
import { Verb } from "./verb_ids.ts";
import { REQUEST_VERBS, RESPONSE_VERBS, type VerbRow } from "./verb_table.ts";

export { Verb };

/** The argument of {@link defineVerb}. */
export interface VerbSpec<Request, Response> {
  /**
   * The number that identifies the verb on the wire, from 1000 to 15000. You may also use the id of
   * one of Cassandra's verbs, to give that verb your own codecs.
   */
  id: number;
  /** The name under which the verb appears in errors, metrics and traces. */
  name: string;
  /** The codec of the request's payload. */
  request: Codec<Request>;
  /** The codec of the reply's payload. If it is omitted, the verb is one-way and has no reply. */
  response?: Codec<Response>;
  /**
   * The verb id with which replies are sent. Default: `Verb.REQUEST_RSP`, or the id that Cassandra
   * uses if this is one of its verbs.
   */
  responseId?: number;
  /**
   * The milliseconds from sending a message until it expires, unless the call sets its own timeout.
   * Default: 10,000, or Cassandra's timeout if this is one of its verbs.
   */
  timeoutMs?: number;
  /**
   * Messages of an urgent verb, and their replies, use a connection of their own (the urgent
   * connection), so they do not wait behind other traffic. Default: `"normal"`, or Cassandra's
   * priority if this is one of its verbs.
   */
  priority?: "urgent" | "normal";
  /**
   * The name of the stage in which messages wait for the handler. A stage is a queue with a
   * concurrency limit that several verbs can share. The limit comes from the service's `stages`
   * option; a stage that is not listed there has no limit.
   */
  stage?: string;
  /**
   * Whether it is harmless to run a request more than once. If so, a `PeerGroup` may retry a
   * request that may already have run, or hedge it (send it to a second peer while the first is
   * slow). Default: false.
   */
  idempotent?: boolean;
  /**
   * Whether a peer starts handling this verb's messages in the order in which they were sent, whatever
   * their sizes.
   * Normally, messages of over about 64 KiB take a separate connection and can be overtaken. With
   * this option they all use one connection, so a large message delays the messages behind it.
   * Default: false.
   */
  ordered?: boolean;
}

/**
 * A kind of message, as returned by {@link defineVerb}. `Request` is the type of its payload, and
 * `Response` is the type of its reply, or `never` if the verb is one-way.
 */
export interface VerbDefinition<Request = unknown, Response = unknown> {
  /** The number that identifies the verb on the wire. */
  readonly id: number;
  /** The name under which the verb appears in errors, metrics and traces. */
  readonly name: string;
  /** The codec of this verb's payload. */
  readonly codec: Codec<Request>;
  /** The verb with which replies are sent, or `undefined` if this verb is one-way. */
  readonly reply: VerbDefinition<Response, never> | undefined;
  /**
   * Whether this is the verb of a reply. Such a message completes a pending request instead of
   * running a handler.
   */
  readonly isResponse: boolean;
  /** The default timeout of its messages, in milliseconds. */
  readonly timeoutMs: number;
  /**
   * Which of the three connections to a peer the messages use: the urgent one, or for `"normal"`
   * the small one. A message of over about 64 KiB uses the large connection, even if its verb is
   * urgent. Only an ordered verb is exempt from that.
   */
  readonly priority: "urgent" | "normal";
  /**
   * The name of the stage (a queue with a concurrency limit) in which messages wait for the
   * handler, or `undefined` for the default stage.
   */
  readonly stage: string | undefined;
  /** Whether a `PeerGroup` may run a request more than once. */
  readonly idempotent?: boolean;
  /** Whether all messages to one peer use the same connection, so that they keep their order. */
  readonly ordered?: boolean;
}

/**
 * Anything that can be passed as a verb: a result of {@link defineVerb}, or a member of
 * {@link Verb}.
 */
export type VerbLike = VerbDefinition | Verb;

/**
 * The types of Cassandra's verbs, as `[verb, payload, reply]`. A verb that is not listed has raw
 * bytes as both its payload and its reply.
 */
export type TypedVerbs =
  | [Verb.ECHO_REQ, void, void]
  | [Verb.PING_REQ, ConnectionType, void]
  | [Verb.SCHEMA_VERSION_REQ, void, string]
  | [Verb.GOSSIP_DIGEST_SYN, GossipDigestSyn, never]
  | [Verb.GOSSIP_DIGEST_ACK, GossipDigestAck, never]
  | [Verb.GOSSIP_DIGEST_ACK2, GossipDigestAck2, never]
  | [Verb.GOSSIP_SHUTDOWN, Bytes, never]
  | [Verb.PAXOS2_CLEANUP_RSP2, Bytes, never]
  | [Verb._TRACE, Bytes, never]
  | [Verb._SAMPLE, Bytes, never]
  | [Verb._TEST_1, Bytes, never]
  | [Verb._TEST_2, Bytes, never]
  | [Verb.UNUSED_CUSTOM_VERB, Bytes, never];

/** The type of the payload of the verb `V`. */
export type RequestOf<V extends VerbLike> = V extends VerbDefinition<infer T, unknown> ? T
  : V extends TypedVerbs[0] ? Extract<TypedVerbs, [V, unknown, unknown]>[1]
  : Bytes;

/** The type of the reply to the verb `V`, or `never` if the verb is one-way. */
export type ResponseOf<V extends VerbLike> = V extends VerbDefinition<unknown, infer T> ? T
  : V extends TypedVerbs[0] ? Extract<TypedVerbs, [V, unknown, unknown]>[2]
  : Bytes;

/**
 * Restricts a parameter to verbs that have a reply. For a one-way verb it becomes a type that
 * nothing matches, and whose text explains the compile error.
 */
export type TwoWay<V extends VerbLike> = [ResponseOf<V>] extends [never]
  ? V & { error: "this verb is one-way; use send" }
  : V;

/**
 * Restricts a parameter to one-way verbs. For a verb with a reply it becomes a type that nothing
 * matches, and whose text explains the compile error.
 */
export type OneWay<V extends VerbLike> = [ResponseOf<V>] extends [never] ? V
  : V & { error: "this verb has a reply; use request" };

/** The codecs of the built-in verbs whose payloads are not raw bytes. */
const CODECS = new Map<Verb, Codec<unknown>>([
  [Verb.ECHO_REQ, none],
  [Verb.ECHO_RSP, none],
  [Verb.PING_REQ, cassandra.pingRequest],
  [Verb.PING_RSP, none],
  [Verb.SCHEMA_VERSION_REQ, none],
  [Verb.SCHEMA_VERSION_RSP, cassandra.uuid],
  [Verb.GOSSIP_DIGEST_SYN, cassandra.gossipDigestSyn],
  [Verb.GOSSIP_DIGEST_ACK, cassandra.gossipDigestAck],
  [Verb.GOSSIP_DIGEST_ACK2, cassandra.gossipDigestAck2],
  // A failure's numeric reason is written by the envelope's encoder and not by a codec, because its position
  // differs between protocol versions.
  [Verb.FAILURE_RSP, none],
]);

/**
 * Returns a frozen copy that has every field, in a fixed order. All definitions then share one
 * hidden class, which keeps the code that reads them fast.
 */
function freeze(verb: VerbDefinition): VerbDefinition {
  const { id, name, codec, reply, isResponse, timeoutMs, priority, stage } = verb;
  const fields = { id, name, codec, reply, isResponse, timeoutMs, priority, stage };
  const { idempotent = false, ordered = false } = verb;
  return Object.freeze({ ...fields, idempotent, ordered });
}

const BUILT_IN = new Map<number, VerbDefinition>();

function addBuiltIn([id, priority, timeoutMs, stage, replyId]: VerbRow, isResponse: boolean): void {
  BUILT_IN.set(
    id,
    freeze({
      id,
      name: Verb[id],
      codec: CODECS.get(id) ?? bytes,
      reply: BUILT_IN.get(replyId ?? -1) as VerbDefinition["reply"],
      isResponse,
      timeoutMs,
      priority: priority === 0 ? "urgent" : "normal",
      stage,
    }),
  );
}
for (const row of RESPONSE_VERBS) addBuiltIn(row, true);
for (const row of REQUEST_VERBS) addBuiltIn(row, false);

/** Returns the built-in definition for a verb id, if the id is one of Cassandra's. */
export function builtInVerb(id: number): VerbDefinition | undefined {
  return BUILT_IN.get(id);
}

/** Returns the definition of a verb that the application passed in. Throws if it is not a verb. */
export function definitionOf(verb: VerbLike): VerbDefinition {
  const definition = typeof verb === "number" ? BUILT_IN.get(verb) : verb;
  if (definition?.codec !== undefined) return definition;
  return invalid("A verb", "a member of Verb or the result of defineVerb", verb);
}

/**
 * The inclusive ranges of ids that `defineVerb` accepts although they have no built-in definition:
 * the ids that are new in Cassandra 6.0, the range for applications (1000 to 15000), and
 * Cassandra's range for custom verbs.
 */
const FREE_IDS = [[64, 64], [67, 67], [119, 174], [200, 201], [801, 819], [1000, 15000], [
  15383,
  16383,
]];

function checkId(name: string, id: number): void {
  const free = FREE_IDS.some(([first, last]) => id >= first && id <= last);
  if (!Number.isInteger(id) || !free && !BUILT_IN.has(id) || id === Verb.FAILURE_RSP) {
    invalid(name, "an integer from 1000 to 15000, or the id of one of Cassandra's verbs", id);
  }
}

/**
 * Defines a verb, which is a kind of message, much like a gRPC method. The sender and the receiver
 * must define it with the same id and the same codecs. Throws if `spec` is invalid.
 *
 * ```ts
 * import { defineVerb, json } from "@internode/messaging";
 *
 * const Get = defineVerb({
 *   id: 1000,
 *   name: "GET",
 *   request: json<{ key: string }>(),
 *   response: json<string | null>(),
 * });
 * ```
 */
export function defineVerb<Request, Response = never>(
  spec: VerbSpec<Request, Response>,
): VerbDefinition<Request, Response> {
  const keys = ["id", "name", "request", "response", "responseId"];
  checkKeys("A verb", spec, [...keys, "timeoutMs", "priority", "stage", "idempotent", "ordered"]);
  const { id, name, request, response } = spec;
  if (typeof name !== "string" || name === "") invalid("A verb's name", "a non-empty string", name);
  checkId(`The id of ${name}`, id);
  const base = BUILT_IN.get(id);
  if (base?.isResponse) invalid(`The id of ${name}`, `a request's, not that of ${base.name}`, id);
  checkMethods(`The request codec of ${name}`, request, ["encode", "decode"]);
  checkOptional(`The stage of ${name}`, spec.stage, "string");
  checkOptional(`The idempotent of ${name}`, spec.idempotent, "boolean");
  checkOptional(`The ordered of ${name}`, spec.ordered, "boolean");
  const priority = spec.priority ?? base?.priority ?? "normal";
  const verb: VerbDefinition = {
    id,
    name,
    codec: request,
    reply: undefined,
    isResponse: false,
    timeoutMs: checkDuration(
      `The timeoutMs of ${name}`,
      spec.timeoutMs ?? base?.timeoutMs ?? 10_000,
    ),
    priority: checkChoice(`The priority of ${name}`, priority, ["urgent", "normal"] as const),
    stage: spec.stage ?? base?.stage,
    idempotent: spec.idempotent,
  };
  let reply: VerbDefinition | undefined;
  if (response !== undefined) {
    checkMethods(`The response codec of ${name}`, response, ["encode", "decode"]);
    const replyId = spec.responseId ?? base?.reply?.id ?? Verb.REQUEST_RSP;
    checkId(`The responseId of ${name}`, replyId);
    if (replyId === id) invalid(`The responseId of ${name}`, "different from its id", replyId);
    const replyName = BUILT_IN.get(replyId)?.name ?? `${name}_RSP`;
    reply = freeze({ ...verb, id: replyId, name: replyName, codec: response, isResponse: true });
  } else if (spec.responseId !== undefined) {
    throw new TypeError(`${name} has a responseId but no response codec`);
  }
  return freeze({ ...verb, reply, ordered: spec.ordered } as VerbDefinition) as VerbDefinition<
    Request,
    Response
  >;
}
