import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import type { GossipChannel } from "./channel.ts";
import type { Membership } from "./membership.ts";
import type { Seeds } from "./seeds.ts";

const { NODE_DOWN, UNKNOWN_VERB } = RequestFailureReason;

/**
 * How long joining may take. It allows for seeds that are starting at the same time as this node.
 */
const JOIN_TIMEOUT_MS = 10_000;
/** A node that is itself a seed waits at most this long for another seed, and then starts alone. */
const SEED_WAIT_MS = 1_000;
/** The interval between rounds, each of which contacts up to `SEEDS_PER_ROUND` seeds. */
const ROUND_MS = 200;
/** The shorter interval that applies while no seed's host name has resolved to an address yet. */
const LOOKUP_ROUND_MS = 20;
const SEEDS_PER_ROUND = 3;
/** An error names at most this many seeds. */
const MAX_REPORTED = 5;

/**
 * Contacts the seeds, which are the members whose addresses the application has given. Resolves
 * once a seed that has finished its own joining has sent its member list. If this node is itself a
 * seed, and no other seed sends a list in time, this resolves too, and the node starts a cluster
 * alone. Otherwise it rejects after `JOIN_TIMEOUT_MS`.
 */
export function joinBySeeds(
  channel: GossipChannel,
  seeds: Seeds,
  membership: Membership,
): Promise<void> {
  const { promise, resolve, reject } = Promise.withResolvers<void>();
  const began = channel.clock.now();
  const [asking, failures] = [new Set<Endpoint>(), new Map<Endpoint, unknown>()];
  /** The seed addresses that have turned out to be this node's own. */
  const own = new Set([membership.address]);
  let settled = false;

  const decide = (): void => {
    const { addresses, unresolved } = seeds;
    const elapsedMs = channel.clock.now() - began;
    const others = addresses.filter((seed) => !own.has(seed));
    const isSeed = others.length < addresses.length || addresses.length + unresolved.length === 0;
    const allFailed = unresolved.length === 0 && others.every((seed) => failures.has(seed));
    if (isSeed && (allFailed || elapsedMs >= SEED_WAIT_MS)) resolve();
    else if (elapsedMs >= JOIN_TIMEOUT_MS) reject(joinFailure(seeds, failures));
  };
  const ask = (seed: Endpoint): void => {
    asking.add(seed);
    membership.contact(seed).then(
      (state) => {
        if (state === "self") own.add(seed);
        else if (state === "joined") resolve();
        else failures.set(seed, new Error("it has not joined its cluster yet"));
      },
      (error) => failures.set(seed, error),
    ).then(() => (asking.delete(seed), decide()));
  };
  const round = (): void => {
    if (settled) return;
    const idle = seeds.addresses.filter((seed) => !own.has(seed) && !asking.has(seed));
    const untried = idle.filter((seed) => !failures.has(seed));
    channel.sample(untried.length > 0 ? untried : idle, SEEDS_PER_ROUND).forEach(ask);
    decide();
    channel.after(seeds.addresses.length > 0 ? ROUND_MS : LOOKUP_ROUND_MS, round);
  };
  round();
  return promise.finally(() => settled = true);
}

/** Makes the error for a failed join, which says why each seed failed. */
function joinFailure(seeds: Seeds, failures: ReadonlyMap<Endpoint, unknown>): RequestFailure {
  const describeFailure = (error: unknown): string =>
    error === undefined
      ? "it did not answer"
      : error instanceof RequestFailure && error.reason === UNKNOWN_VERB
      ? "it is running, but has not called joinCluster"
      : messageOf(error);
  const lines = [
    ...seeds.unresolved.map((name) => `${name}: the name has no address`),
    ...seeds.addresses.map((seed) => `${seed}: ${describeFailure(failures.get(seed))}`),
  ];
  const message = `Cannot join the cluster: no seed gave its list in ${JOIN_TIMEOUT_MS} ms. ` +
    lines.slice(0, MAX_REPORTED).join("; ");
  const [[peer, cause] = []] = failures;
  return new RequestFailure(NODE_DOWN, message, { peer, cause, mayHaveRun: false });
}
