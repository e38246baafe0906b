import assert from "node:assert/strict";
import { VERSION } from "../../lib/base/version.ts";
import { type Description, INSPECT } from "../../lib/service/inspection.ts";
import {
  defineVerb,
  json,
  Message,
  none,
  RequestFailure,
  RequestFailureReason,
  text,
  Verb,
} from "../../mod.ts";
import { Echo, failure, KiB, live, ONE, simulated, times } from "../support/cluster.ts";
import { assertFails, printed } from "./support.ts";

live("inspect shows a node's cluster, version, verbs, stages and peers", async (cluster) => {
  const [node, other] = await cluster.pair({ cluster: "north", stages: { disk: 4 } });
  node.handle(defineVerb({ id: 2000, name: "SAVE", request: json(), stage: "disk" }), () => {});
  await node.request(Echo, ONE, other.address);
  assert.deepEqual(
    (await printed(["inspect", node.address])).replace(/ +/g, " ").replace(
      /(?<=caller 1 0 0 - - )[\d.]+/,
      "N",
    ).split("\n"),
    [
      `${node.address}, cluster north, @internode/messaging ${VERSION}`,
      "",
      "verb id request reply priority timeout stage",
      "ECHO_BYTES 1000 bytes bytes normal 10000 ms -",
      "URGENT 1001 text text urgent 10000 ms -",
      "SAVE 2000 json one-way normal 10000 ms disk",
      "",
      "stage concurrency running queued",
      "disk 4 0 0",
      "",
      "verb as ended failed active queued limit 99% within",
      "ECHO_BYTES caller 1 0 0 - - N ms",
      "",
      "peer state connections sent received pending timeouts",
      `${other.address} up 1 1 1 0 0`,
    ],
  );
  const report = JSON.parse(await printed(["inspect", node.address, "--json"]));
  assert.deepEqual([report.peer, report.cluster, report.verbs.length], [node.address, "north", 3]);
  assert.deepEqual(node.metrics().dropped, []);
});

live("it passes authenticate, filters and interceptors, and can be turned off", async (cluster) => {
  const closed = await cluster.node({ authenticate: () => false });
  await assertFails(["inspect", closed.address], 3, /unreachable/);

  const filtered = await cluster.node();
  filtered.inboundSink.add(({ verb }) => verb.name !== "_INSPECT");
  await assertFails(["inspect", filtered.address, "--timeout", "500"], 4, /did not reply/);

  const guarded = await cluster.node();
  guarded.intercept({
    handle({ verb, context }, next) {
      const open = verb.id === Verb.ECHO_REQ || context.header("token") === "1";
      if (open) return next();
      throw new RequestFailure(RequestFailureReason.UNKNOWN, "no token");
    },
  });
  await assertFails(["inspect", guarded.address], 1, /no token/);
  assert.match(await printed(["inspect", guarded.address, "--header", "token=1"]), /URGENT/);
  assert.equal(await printed(["call", guarded.address, "URGENT", "a", "--header", "token=1"]), "a");
  await printed(["call", guarded.address, "ECHO_REQ"]);

  const off = await cluster.node({ inspect: false });
  await assertFails(["inspect", off.address], 1, /does not describe itself.*inspect: false/);
  await assertFails(["call", off.address, "URGENT"], 2, /numeric verb id.*inspect: false/);
});

live("a peer that answers as Cassandra does never gets the verb", async (cluster) => {
  const schema = "00000000-0000-3000-8000-000000000000";
  for (const duplex of [false, true]) {
    // This node has no duplex but would answer the verb, so the output reveals whether it was sent.
    const node = await cluster.node({ duplex, inspect: !duplex });
    const seen = new Set<number>();
    node.inboundSink.add(({ verb }) => seen.add(verb.id).size > 0);
    node.handle(Verb.SCHEMA_VERSION_REQ, () => schema);
    node.handle(Verb.GOSSIP_DIGEST_SYN, (_, { from }) => {
      const state = { generation: 1, heartbeat: 1, values: { DC: { value: "north", version: 1 } } };
      const ack = { digests: [], states: new Map([[node.address, state]]) };
      node.send(Message.out(Verb.GOSSIP_DIGEST_ACK, ack), from);
    });
    assert.match(await printed(["inspect", node.address]), new RegExp(`${schema}[^]* north `));
    assert.equal(await printed(["call", node.address, "ECHO_REQ"]), "(an empty reply)");
    await assertFails(["call", node.address, "GET"], 2, /not one of Cassandra's verbs/);
    assert(!seen.has(INSPECT.id));
  }
});

live("a node's description stays text, whatever it holds", async (cluster) => {
  const node = await cluster.node({ inspect: false });
  const evil = "\x1b[2J\x9b\u202e";
  const row = { name: evil, id: evil, peer: evil, stage: { [evil]: 1 }, reply: { format: evil } };
  const lists = { verbs: [row], stages: [row], peers: [row] };
  let answer: unknown = { cluster: evil, version: evil, ...lists, omitted: { verbs: evil } };
  node.handle(INSPECT, () => answer as Description);
  for (const flags of [[], ["--json"]]) {
    assert.match(await printed(["inspect", node.address, ...flags]), /^[ -~\n]+$/);
  }
  for (answer of [null, { ...lists, omitted: {}, peers: [null] }]) {
    await assertFails(["inspect", node.address], 1, /malformed description/);
  }
});

simulated(
  "a description is bounded, counts what it leaves out, and finds any verb",
  async (cluster) => {
    for (const maxMessageBytes of [undefined, 8 * KiB]) {
      const stages = Object.fromEntries(times(500, (i) => [`stage ${i}`, 1]));
      const [node, asker] = await cluster.pair({ stages, limits: { maxMessageBytes } });
      for (let id = 2000; id < 5000; id++) {
        node.handle(
          defineVerb({ id, name: `VERB_É_${id}`, request: none, response: text }),
          () => "",
        );
      }
      const { verbs, stages: shown, omitted } = await asker.request(INSPECT, "", node.address);
      assert(verbs.length > 10 && node.out.sentBytes < 64 * KiB);
      assert.deepEqual([verbs.length + omitted.verbs, shown.length + omitted.stages], [3002, 500]);
      const named = await asker.request(INSPECT, "VERB_É_4999", node.address);
      assert.deepEqual(
        named.verbs.map(({ id }) => id),
        [4999],
      );
    }
  },
);

simulated("a node with inspect off does not know the verb", async (cluster) => {
  const [node, asker] = await cluster.pair({ inspect: false });
  await failure(asker.request(INSPECT, "", node.address), "UNKNOWN_VERB");
});
