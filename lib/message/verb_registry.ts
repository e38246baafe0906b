import { builtInVerb, definitionOf, type VerbDefinition, type VerbLike } from "./verb.ts";

/**
 * The verbs that one service has sent or handled. It looks verbs up by id, and detects two
 * different verbs that were given the same id.
 */
export class VerbRegistry {
  readonly #requests = new Map<number, VerbDefinition>();
  readonly #replies = new Map<number, VerbDefinition>();

  /**
   * Registers a verb that the application passed in, and returns its definition. Throws if a verb
   * with a different name already has its id.
   */
  use(verb: VerbLike): VerbDefinition {
    const definition = definitionOf(verb);
    if (this.#requests.get(definition.id) !== definition) this.#add(definition);
    return definition;
  }

  /** Returns the request verb with this id, if this service has used it. */
  request(id: number): VerbDefinition | undefined {
    return this.#requests.get(id);
  }

  /**
   * Returns the reply verb with this id, if it is built in or belongs to a verb that this service
   * has used.
   */
  reply(id: number): VerbDefinition | undefined {
    const builtIn = builtInVerb(id);
    return builtIn?.isResponse ? builtIn : this.#replies.get(id);
  }

  #add(verb: VerbDefinition): void {
    const { id, name, reply } = verb;
    if (verb.isResponse) return;
    // A built-in id always means the same verb, whatever name and codecs the application gives it,
    // so it cannot conflict.
    if (builtInVerb(id) === undefined) this.#claim(id, name, this.#requests, this.#replies);
    if (reply !== undefined) {
      if (builtInVerb(reply.id) === undefined) this.#claim(reply.id, reply.name, this.#requests);
      this.#replies.set(reply.id, reply);
    }
    this.#requests.set(id, verb);
  }

  /** Throws if any of `tables` has this id under a different name. */
  #claim(id: number, name: string, ...tables: Map<number, VerbDefinition>[]): void {
    for (const other of tables.map((table) => table.get(id)?.name ?? name)) {
      if (other === name) continue;
      throw new Error(
        `${other} and ${name} both use the verb id ${id}; give one of them another id`,
      );
    }
  }
}
