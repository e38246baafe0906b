// Turns the verb (a message type, like a gRPC method) and the payload on the command line into a
// message that can be sent. The `call` and `load` commands both use it.

import { RequestFailure } from "../base/errors.ts";
import { messageOf, show } from "../base/text.ts";
import { bytes, type PayloadFormat } from "../codec/codecs.ts";
import { builtInVerb, defineVerb, type VerbDefinition } from "../message/verb.ts";
import { Verb } from "../message/verb_ids.ts";
import { type VerbDescription, verbRow } from "../service/inspection.ts";
import { type Arguments, usageError } from "./arguments.ts";
import type { Client } from "./client.ts";
import { identify, type Identity, UNDESCRIBED } from "./identify.ts";
import { chosenFormat, isFormat, readPayload } from "./payload.ts";

/** A message, ready to send. */
export interface CommandCall {
  readonly verb: VerbDefinition<Uint8Array, Uint8Array>;
  readonly payload: Uint8Array;
  readonly oneWay: boolean;
  /** The format of the reply, or `undefined` if it must be guessed from the reply's bytes. */
  readonly replyFormat: PayloadFormat | undefined;
}

/**
 * Builds the call that the command line describes. A verb that is given by name is looked up by
 * asking the peer. A verb that is given by numeric id needs no such request.
 */
export async function readCall(client: Client, args: Arguments): Promise<CommandCall> {
  const [word] = args.operands;
  if (!word) throw usageError(`${args.command} needs a verb: its name, or its id, such as 1000`);
  const chosen = chosenFormat(args);
  const known = /^\d+$/.test(word) ? undefined : await lookUp(client, word);
  const format = chosen ?? (known === undefined ? "json" : known.format);
  if (!isFormat(format)) {
    throw usageError(
      `${show(word)} has a custom codec; say what to send with --format, such as --format bytes`,
    );
  }
  let verb;
  try {
    verb = defineVerb({
      id: known === undefined ? Number(word) : known.id,
      name: known === undefined ? `verb ${word}` : word,
      request: bytes,
      response: bytes,
      responseId: known?.reply?.id,
      priority: known?.priority,
    });
  } catch (error) {
    throw usageError(messageOf(error));
  }
  return {
    verb,
    payload: await readPayload(args, format),
    oneWay: args.has("one-way") || known !== undefined && known.reply === undefined,
    replyFormat: known?.reply?.format ?? (format === "cbor" ? format : undefined),
  };
}

/**
 * Finds a verb by name. The peer's own verbs take precedence over Cassandra's built-in verbs,
 * because an application may have reused a built-in name.
 */
async function lookUp(client: Client, name: string): Promise<VerbDescription> {
  const { peer } = client;
  const builtIn = builtInVerb(Verb[name as keyof typeof Verb]);
  const { description, schemaVersion } = await identify(client, name).catch((error): Identity => {
    // A node may refuse to describe itself, and still handle the built-in verb.
    if (builtIn !== undefined && error instanceof RequestFailure && error.remote) return {};
    throw error;
  });
  const found = description?.verbs.filter((verb) => verb.name === name) ?? [];
  if (found.length === 1) return found[0];
  if (found.length > 1) {
    throw usageError(`${peer} has ${found.length} verbs named ${show(name)}; give the id instead`);
  }
  if (builtIn !== undefined) return verbRow(builtIn);
  if (description !== undefined) {
    throw usageError(`${peer} has no verb named ${show(name)}; "inspect" lists its verbs`);
  }
  if (schemaVersion !== undefined) {
    throw usageError(`${show(name)} is not one of Cassandra's verbs, such as ECHO_REQ`);
  }
  throw usageError(
    `${peer} needs a numeric verb id, since it does not name its verbs: ${UNDESCRIBED}`,
  );
}
