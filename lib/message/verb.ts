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

/** What {@link defineVerb} takes. */
export interface VerbSpec<Request, Response> {
  /** From 1000 to 15000; or the id of one of Cassandra's verbs, to give it codecs. */
  id: number;
  /** The name in errors, metrics and traces. */
  name: string;
  /** The codec of the request. */
  request: Codec<Request>;
  /** The codec of the reply. Without one, the verb is one-way. */
  response?: Codec<Response>;
  /** The verb id of the reply. Default: Cassandra's for its own verbs, or else `REQUEST_RSP`. */
  responseId?: number;
  /** How long a message lives. Default: Cassandra's for its own verbs, or else 10,000. */
  timeoutMs?: number;
  /** Urgent verbs and their replies use the urgent connection. Default: `"normal"`. */
  priority?: "urgent" | "normal";
  /** The stage that runs the handler. It is unlimited unless the `stages` option names it. */
  stage?: string;
  /** Whether running it twice does no harm, so that a group may repeat it. Default: false. */
  idempotent?: boolean;
  /** Whether its messages to one peer keep their order, whatever their sizes. Default: false. */
  ordered?: boolean;
}

/** A kind of message, with the types of its payload and its reply (`never` if it is one-way). */
export interface VerbDefinition<Request = unknown, Response = unknown> {
  /** The id on the wire. */
  readonly id: number;
  /** The name in errors, metrics and traces. */
  readonly name: string;
  /** The codec of this verb's payload. */
  readonly codec: Codec<Request>;
  /** The verb of the reply, unless this one is one-way. */
  readonly reply: VerbDefinition<Response, never> | undefined;
  /** Whether messages of this verb go to a callback rather than to a handler. */
  readonly isResponse: boolean;
  /** How long a message lives by default. */
  readonly timeoutMs: number;
  /** Which connection a small message takes. */
  readonly priority: "urgent" | "normal";
  /** The stage that runs the handler. */
  readonly stage: string | undefined;
  /** Whether a group may run it more than once. */
  readonly idempotent?: boolean;
  /** Whether its messages to one peer all take one connection. */
  readonly ordered?: boolean;
}

/** A verb of yours, or one of Cassandra's. */
export type VerbLike = VerbDefinition | Verb;

/** Those of Cassandra's verbs that do not take bytes and return bytes: verb, payload and reply. */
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

/** The payload type of a verb. */
export type RequestOf<V extends VerbLike> = V extends VerbDefinition<infer T, unknown> ? T
  : V extends TypedVerbs[0] ? Extract<TypedVerbs, [V, unknown, unknown]>[1]
  : Bytes;

/** The reply type of a verb: `never` if it is one-way. */
export type ResponseOf<V extends VerbLike> = V extends VerbDefinition<unknown, infer T> ? T
  : V extends TypedVerbs[0] ? Extract<TypedVerbs, [V, unknown, unknown]>[2]
  : Bytes;

/** `V` if it has a reply. Otherwise a type that makes the compiler say why `V` will not do. */
export type TwoWay<V extends VerbLike> = [ResponseOf<V>] extends [never]
  ? V & { error: "this verb is one-way; use send" }
  : V;

/** `V` if it is one-way. Otherwise a type that makes the compiler say why `V` will not do. */
export type OneWay<V extends VerbLike> = [ResponseOf<V>] extends [never] ? V
  : V & { error: "this verb has a reply; use request" };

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
  // The envelope writes a failure's code, since its place differs between versions.
  [Verb.FAILURE_RSP, none],
]);

/** One shape for every definition keeps the code that reads them fast. */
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

/** Cassandra's definition of a verb id, if it has one. */
export function builtInVerb(id: number): VerbDefinition | undefined {
  return BUILT_IN.get(id);
}

/** The definition of a verb that a caller gave. */
export function definitionOf(verb: VerbLike): VerbDefinition {
  const definition = typeof verb === "number" ? BUILT_IN.get(verb) : verb;
  if (definition?.codec !== undefined) return definition;
  return invalid("A verb", "a member of Verb or the result of defineVerb", verb);
}

/** The ids with no built-in definition: those new in Cassandra 6.0, ours, and its custom ones. */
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
 * Defines a kind of message. Both nodes need the same id and codecs.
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
