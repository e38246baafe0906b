import { builtInVerb, definitionOf, type VerbDefinition, type VerbLike } from "./verb.ts";

/** The verbs that one service has used. It finds an id that stands for two things. */
export class VerbRegistry {
  readonly #requests = new Map<number, VerbDefinition>();
  readonly #replies = new Map<number, VerbDefinition>();

  /** The definition of a verb that a caller gave. It throws if another verb has the id. */
  use(verb: VerbLike): VerbDefinition {
    const definition = definitionOf(verb);
    if (this.#requests.get(definition.id) !== definition) this.#add(definition);
    return definition;
  }

  /** The request verb with this id, if this service has used it. */
  request(id: number): VerbDefinition | undefined {
    return this.#requests.get(id);
  }

  /** The reply verb with this id, if there is one. */
  reply(id: number): VerbDefinition | undefined {
    const builtIn = builtInVerb(id);
    return builtIn?.isResponse ? builtIn : this.#replies.get(id);
  }

  #add(verb: VerbDefinition): void {
    const { id, name, reply } = verb;
    if (verb.isResponse) return;
    // Cassandra's ids have one meaning, whatever codecs they are given.
    if (builtInVerb(id) === undefined) this.#claim(id, name, this.#requests, this.#replies);
    if (reply !== undefined) {
      if (builtInVerb(reply.id) === undefined) this.#claim(reply.id, reply.name, this.#requests);
      this.#replies.set(reply.id, reply);
    }
    this.#requests.set(id, verb);
  }

  #claim(id: number, name: string, ...tables: Map<number, VerbDefinition>[]): void {
    for (const other of tables.map((table) => table.get(id)?.name ?? name)) {
      if (other === name) continue;
      throw new Error(
        `${other} and ${name} both use the verb id ${id}; give one of them another id`,
      );
    }
  }
}
