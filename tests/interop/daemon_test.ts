import assert from "node:assert/strict";
import { ConnectionType, type GossipDigestAck, Message, Verb } from "../../mod.ts";
import { TestNode } from "../support/cluster.ts";
import { cli, pathOf, run } from "../support/process.ts";
import { Jvm } from "./jvm.ts";
import { test } from "../support/test.ts";

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/;

test("a whole Cassandra 5.0.9 node", { timeout: 900_000 }, async (t) => {
  // As Cassandra ships: version 12, and LZ4 to peers in another data centre, as unknown ones are.
  await using cassandra = await Jvm.daemon({
    config(folder) {
      Deno.writeTextFileSync(`${folder}/cassandra-rackdc.properties`, "dc=north\nrack=r7\n");
      return {
        storage_compatibility_mode: "CASSANDRA_4",
        endpoint_snitch: "GossipingPropertyFileSnitch",
        internode_compression: "dc",
      };
    },
  });
  const { address } = cassandra;
  const startUp = await cassandra.log();
  await using node = new TestNode({ port: 0, timeouts: { probeAfterMs: 100 } });
  await node.listen();
  let schemaVersion = "";
  let hostId = "";

  const talks = await t.step(
    "answers ECHO, PING on each connection, and SCHEMA_VERSION",
    async () => {
      await node.request(Verb.ECHO_REQ, undefined, address);
      for (
        const connection of [ConnectionType.URGENT, ConnectionType.SMALL, ConnectionType.LARGE]
      ) {
        await node.request(Verb.PING_REQ, connection, address, { connection });
      }
      assert.match(
        schemaVersion = await node.request(Verb.SCHEMA_VERSION_REQ, undefined, address),
        UUID,
      );
      const replies = node.seen.connect.filter(({ direction }) => direction === "inbound");
      assert.deepEqual(
        replies.map(({ connection, version, framing }) => `${connection} ${version} ${framing}`),
        ["urgent 12 lz4", "small 12 lz4", "large 12 lz4"],
      );
    },
  );

  if (!talks) return;

  await t.step("tells its gossip state in the shadow round", async () => {
    const ack = Promise.withResolvers<GossipDigestAck>();
    node.handle(Verb.GOSSIP_DIGEST_ACK, ack.resolve);
    AbortSignal.timeout(30_000).onabort = () => ack.reject(new Error("No answer to the SYN"));
    const syn = {
      clusterName: "Test Cluster",
      partitioner: "org.apache.cassandra.dht.Murmur3Partitioner",
      digests: [],
    };
    node.send(Message.out(Verb.GOSSIP_DIGEST_SYN, syn), address);
    const { values } = (await ack.promise).states.get(address)!;
    assert.deepEqual(
      ["STATUS_WITH_PORT", "DC", "RACK", "RELEASE_VERSION"].map((key) =>
        values[key].value.split(",")[0]
      ),
      ["NORMAL", "north", "r7", "5.0.9"],
    );
    assert.match(hostId = values.HOST_ID.value, UUID);
    assert(startUp.includes(hostId));
  });

  await t.step("the command line pings and inspects it", async () => {
    assert.match(
      (await cli(["ping", address])).stdout,
      /version 12\n.*\nurgent .* ms\nsmall .* ms\nlarge .* ms\n$/,
    );
    const { stdout } = await cli(["inspect", address]);
    assert.match(
      stdout,
      new RegExp(
        `schema version ${schemaVersion}\n.*\n${address} +NORMAL +north +r7 +5.0.9 +${hostId}\n$`,
      ),
    );
    // Its log, checked below, would show a verb that it does not know.
    assert.equal((await cli(["call", address, "ECHO_REQ"])).stdout, "(an empty reply)\n");
    assert.match((await cli(["call", address, "GET"])).stderr, /not one of Cassandra's verbs/);
    const wrong = await cli(["inspect", address, "--cluster-name", "Other", "--timeout", "1000"]);
    assert.match(wrong.stderr, /--cluster-name \(now "Other"\)/);
  });

  await t.step("the example prints its state", async () => {
    const { code, stdout } = await run(Deno.execPath(), [
      "run",
      "--allow-net",
      pathOf("docs/examples/inspect_cassandra.ts"),
      address,
    ]);
    assert.equal(code, 0);
    for (const text of [schemaVersion, hostId, 'DC "north"']) assert(stdout.includes(text), stdout);
  });

  await t.step("its log blames us for nothing", async () => {
    assert.deepEqual(node.seen.disconnect, []);
    const log = (await cassandra.log()).slice(startUp.length);
    assert.match(log, /connection established/);
    const complaints = log.split("\n").filter((line) =>
      /^(WARN|ERROR)|corrupt|handshake|deserializ|CRC mismatch/i.test(line)
    );
    assert.deepEqual(complaints.filter((line) => !line.includes("ClusterName mismatch")), []);
  });
});
