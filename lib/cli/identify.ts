import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { Verb } from "../message/verb_ids.ts";
import { type Description, INSPECT } from "../service/inspection.ts";
import { CliError, Exit } from "./arguments.ts";
import type { Client } from "./client.ts";

/**
 * What kind of node a peer is. Both fields are unset if the peer supports neither INSPECT, which
 * this library's nodes answer, nor Cassandra's request for its schema version.
 */
export interface Identity {
  /** The peer's description of itself. It is set if the peer is a node of this library. */
  readonly description?: Description;
  /** The peer's schema version. It is set if the peer is a Cassandra node. */
  readonly schemaVersion?: string;
}

/** The part of an error message that says why a node of this library may not describe itself. */
export const UNDESCRIBED = 'it runs version 0.1 of this library, or has "inspect: false"';

/**
 * Finds out whether the peer is a node of this library or of Cassandra. If `verbName` is given, the
 * description lists only the verbs with that name.
 */
export function identify(client: Client, verbName: string = ""): Promise<Identity> {
  return client.attempt(async () => {
    const { service, peer, options, listening } = client;
    const asOurs = async (): Promise<Identity> => ({
      description: checkShape(await service.request(INSPECT, verbName, peer, options), peer),
    });
    const asCassandra = async (): Promise<Identity> => ({
      schemaVersion: await service.request(Verb.SCHEMA_VERSION_REQ, undefined, peer, options),
    });
    // INSPECT must never be sent to Cassandra, which does not know that verb. The order of the two
    // queries ensures this. While this client is not listening, no message can be sent to Cassandra
    // at all, so INSPECT may go first. Once the client listens, the schema query goes first, and
    // INSPECT follows only after UNKNOWN_VERB, which only nodes of this library answer.
    for (const ask of listening ? [asCassandra, asOurs] : [asOurs, asCassandra]) {
      try {
        return await ask();
      } catch (error) {
        const reason = error instanceof RequestFailure && error.reason;
        if (reason !== RequestFailureReason.UNKNOWN_VERB) throw error;
      }
    }
    return {};
  });
}

function isObject(value: unknown): boolean {
  return typeof value === "object" && value !== null;
}

/**
 * Checks that a description's lists are arrays of objects. The fields in those objects are not
 * checked, so code that prints or uses them must tolerate any value.
 */
function checkShape(description: Description, peer: string): Description {
  const { verbs, stages, streams = [], groups = [], peers, omitted } = description ?? {};
  const lists = [verbs, stages, streams, groups, peers];
  if (isObject(omitted) && lists.every((list) => Array.isArray(list) && list.every(isObject))) {
    return description;
  }
  throw new CliError(Exit.FAILED, `${peer} gave a malformed description of itself`);
}
