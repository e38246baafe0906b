import { once } from "node:events";
import {
  defineFeed,
  defineVerb,
  json,
  type MessagingOptions,
  RequestFailure,
  RequestFailureReason,
  text,
} from "../../mod.ts";
import { PeerGroup } from "../../lib/group/mod.ts";
import { times, type VirtualCluster } from "../support/cluster.ts";

/** The payload names the call, and the reply is the peer's number. */
const codecs = { request: text, response: json<number>() };
export const Get = defineVerb({ id: 3000, name: "GET", ...codecs, idempotent: true });
export const Put = defineVerb({ id: 3001, name: "PUT", ...codecs });
/** It yields the peer's number, and then stays open. */
export const Watch = defineFeed({ name: "WATCH", request: text, item: json<number>() });

export function decline(reason = RequestFailureReason.OVERLOADED): never {
  throw RequestFailure.declined(reason, "not now");
}

/** A client's group of peers, numbered from 0, whose handlers do what `acts` holds for each. */
export async function rig(cluster: VirtualCluster, count = 5, options: MessagingOptions = {}) {
  const places = times(count, () => cluster.place());
  const acts = times(count, (): (signal: AbortSignal) => unknown => () => cluster.sleep(10));
  const runs: { peer: number; call: string }[] = [];
  const start = async (peer: number) => {
    const node = cluster.client(cluster.host(peer + 1));
    for (const verb of [Get, Put]) {
      node.handle(verb, async (call, { signal }) => {
        runs.push({ peer, call });
        await acts[peer](signal);
        return peer;
      });
    }
    node.handleFeed(Watch, async function* (call, { signal }) {
      runs.push({ peer, call });
      await acts[peer](signal);
      yield peer;
      if (!signal.aborted) await once(signal, "abort");
    });
    await node.listen();
    return nodes[peer] = node;
  };
  const nodes: Awaited<ReturnType<typeof cluster.node>>[] = [];
  for (let peer = 0; peer < count; peer++) await start(peer);
  const home = cluster.place();
  const client = cluster.client({ ...home, ...options });
  if (!cluster.duplex) await client.listen();
  const group = new PeerGroup(client, nodes.map(({ address }) => address));
  let calls = 0;
  return {
    client,
    group,
    nodes,
    acts,
    runs,
    start,
    home: home.hostname,
    hosts: places.map(({ hostname }) => hostname),
    row: () => client.metrics().groups[0],
    async crash(peer: number) {
      cluster.network.crash(places[peer].hostname);
      await nodes[peer].shutdown({ graceful: false });
    },
    /** Makes calls at a steady rate, and resolves to how each has ended. With `keyed`, each has a key. */
    async load(verb: typeof Put, count: number, gapMs: number, keyed = false) {
      const ends = [];
      for (let i = 0; i < count; i++, await cluster.sleep(gapMs)) {
        const [call, began] = [`${calls++}`, cluster.now];
        const end = (peer?: number, error?: RequestFailure) => (
          { call, peer, error, ms: cluster.now - began }
        );
        ends.push(
          group.request(verb, call, keyed ? { key: call } : {}).then(
            end,
            (error) => end(undefined, error),
          ),
        );
      }
      return Promise.all(ends);
    },
  };
}
