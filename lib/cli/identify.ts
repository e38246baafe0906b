import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { Verb } from "../message/verb_ids.ts";
import { type Description, INSPECT } from "../service/inspection.ts";
import { CliError, Exit } from "./arguments.ts";
import type { Client } from "./client.ts";

/** What a peer has said of itself. Neither is set if it would say nothing. */
export interface Identity {
  /** From a node of this library. */
  readonly description?: Description;
  /** From Cassandra. */
  readonly schemaVersion?: string;
}

/** Why a node of this library may not describe itself. */
export const UNDESCRIBED = 'it runs version 0.1 of this library, or has "inspect: false"';

/** Asks the peer what it is. With `verbName`, a description has only the verbs of that name. */
export function identify(client: Client, verbName: string = ""): Promise<Identity> {
  return client.attempt(async () => {
    const { service, peer, options, listening } = client;
    const asOurs = async (): Promise<Identity> => ({
      description: checked(await service.request(INSPECT, verbName, peer, options), peer),
    });
    const asCassandra = async (): Promise<Identity> => ({
      schemaVersion: await service.request(Verb.SCHEMA_VERSION_REQ, undefined, peer, options),
    });
    // Cassandra must never get INSPECT. It has no duplex connections, so nothing reaches it before
    // this client listens; and after that, only our own nodes answer UNKNOWN_VERB.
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

/** Only the outline is checked. Whatever shows or uses a field takes any value. */
function checked(description: Description, peer: string): Description {
  const { verbs, stages, streams = [], groups = [], peers, omitted } = description ?? {};
  const lists = [verbs, stages, streams, groups, peers];
  if (isObject(omitted) && lists.every((list) => Array.isArray(list) && list.every(isObject))) {
    return description;
  }
  throw new CliError(Exit.FAILED, `${peer} gave a malformed description of itself`);
}
