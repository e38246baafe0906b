import assert from "node:assert/strict";
import { type ClusterChange, joinCluster } from "../../lib/cluster/mod.ts";
import {
  defineVerb,
  type MessagingService,
  RequestFailure,
  RequestFailureReason,
  text,
} from "../../mod.ts";
import { failure, times } from "../support/cluster.ts";
import { addressOf, inWorld, ipOf, type Node } from "./world.ts";

const Who = defineVerb({ id: 1000, name: "WHO", request: text, response: text });

inWorld("a node resolves with its seed's whole list, over many pages", async (world) => {
  const meta = (i: number) => ({ i, pad: "é".repeat(490) });
  const nodes = await Promise.all(times(30, (i) => world.start(i + 1, { meta: meta(i) })));
  await world.agree(2000, [nodes]);
  const [member, follower] = [await world.start(31), await world.start(32, { follower: true })];
  const byAddress = new Map(member.cluster.members.map(({ address, meta }) => [address, meta]));
  assert.deepEqual(nodes.map(({ address }) => byAddress.get(address!)), times(30, meta));
  assert.deepEqual([byAddress.size, byAddress.get(addressOf(31))], [31, undefined]);
  assert.deepEqual(follower.cluster.members, member.cluster.members);
  assert.deepEqual(member.cluster.group.peers, member.cluster.peers);
  assert(Object.isFrozen(byAddress.get(addressOf(1))));
});

inWorld("a seed does not wait for another, and seeds that start apart merge", async (world) => {
  const first = await world.start(1);
  assert.deepEqual([first.cluster.peers, world.now < 50], [[addressOf(1)], true]);
  world.network.partition(ipOf(1), ipOf(2));
  const second = await world.start(2);
  assert.deepEqual([second.cluster.peers, world.now < 1300], [[addressOf(2)], true]);
  await world.sleep(60_000);
  world.network.heal();
  await world.agree(10_000, [[first, second]]);
  const alone = await world.start(3, { seeds: [] });
  assert.deepEqual(alone.cluster.peers, [addressOf(3)]);
});

inWorld("a node waits for a seed that starts after it", async (world) => {
  const early = [world.start(3), world.start(4, { follower: true })];
  await world.sleep(6000);
  await world.agree(3000, [await Promise.all([world.start(1), ...early])]);
});

inWorld("a seed's name stands for all its addresses, this node's included", async (world) => {
  world.network.setName("nodes", ...times(8, (i) => ipOf(i + 1)));
  await world.agree(5000, [await world.startAll(10, 1, { seeds: ["nodes:7000"] })], 0);
});

inWorld(
  "a member that restarts is a new member, even with a clock that is behind",
  async (world) => {
    const nodes = await world.startAll(4, 1, { meta: "old" });
    await world.agree(2000, [nodes]);
    const changes: ClusterChange[][] = [[], []];
    nodes[0].cluster.on("change", (change) => changes[0].push(change));
    nodes[4].cluster.on("change", (change) => changes[1].push(change));
    await world.crash(nodes[3]);
    const clock = world.network.clock.skewed(() => -3_600_000);
    nodes[3] = await world.start(4, { meta: "new", clock });
    await world.sleep(15_000);
    const address = addressOf(4);
    const change = { joined: [{ address, meta: "new" }], left: [{ address, meta: "old" }] };
    assert.deepEqual(changes, [[change], [change]]);
  },
);

for (const how of ["crashes", "leaves"]) {
  inWorld(`the only seed ${how}, restarts, and is found again`, async (world) => {
    const start = { seeds: [addressOf(1)] };
    const nodes = await world.startAll(8, 2, start);
    await world.agree(2000, [nodes]);
    await (how === "leaves" ? nodes[0].service.shutdown() : world.crash(nodes[0]));
    nodes[0] = await world.start(1, start);
    await world.agree(6000, [nodes]);
    await world.sleep(10_000);
    for (const { lost } of nodes.slice(1)) assert.deepEqual(lost, [addressOf(1)]);
  });
}

inWorld("another cluster at a dead member's address is not merged in", async (world) => {
  const nodes = await world.startAll(4, 2);
  await world.sleep(15_000);
  await world.crash(nodes.splice(3, 1)[0]);
  const stranger = await world.start(4, { seeds: [] });
  await world.sleep(30_000);
  await world.agree(0, [nodes, [stranger]]);
});

inWorld("a service can leave and join again, and not be in two clusters", async (world) => {
  const [first, second] = await world.startAll(2);
  const seeds = [addressOf(1)];
  await assert.rejects(joinCluster(second.service, { seeds }), /in a cluster already/);
  await second.cluster[Symbol.asyncDispose]();
  assert.deepEqual([first.cluster.peers, second.service.metrics().groups], [seeds, []]);
  await failure(second.cluster.group.request(Who, ""), "CLOSED");
  const again = await joinCluster(second.service, { seeds });
  assert.deepEqual([again.peers.length, first.cluster.peers.length], [2, 2]);
  again[Symbol.dispose]();
  await world.agree(100, [[first]]);
});

inWorld("half of the members shut down together, and are gone in 2 s", async (world) => {
  const nodes = await world.startAll(24, 2);
  await world.sleep(2000);
  const leaving = nodes.splice(0, 12).map(({ service }) => service.shutdown());
  await world.agree(2000, [nodes]);
  await Promise.all(leaving);
});

inWorld("a member whose name moves to another address moves with it", async (world) => {
  const first = await world.start(1);
  world.network.setName("mover", ipOf(3));
  const mover = await world.start(3, { broadcastAddress: "mover" });
  world.network.setName("mover", ipOf(4));
  await world.sleep(11_000);
  for (const { cluster } of [first, mover]) assert.deepEqual(cluster.peers, [1, 4].map(addressOf));
});

inWorld("the group follows the members, and every node gives a key one owner", async (world) => {
  const prepare: Parameters<typeof world.start>[1] = {
    prepare: (service) => service.handle(Who, () => service.address),
  };
  const nodes = await world.startAll(5, 1, prepare);
  const owners = async () => [
    ...new Set(await Promise.all(nodes.map((n) => n.cluster.group.request(Who, "", { key: "k" })))),
  ];
  await world.agree(2000, [nodes]);
  const [owner, next] = nodes[0].cluster.group.peersFor("k");
  assert.deepEqual(await owners(), [owner]);
  await nodes.splice(nodes.findIndex(({ address }) => address === owner), 1)[0].cluster.leave();
  await world.agree(2000, [nodes]);
  assert.deepEqual(await owners(), [next]);
});

for (const downMs of [4000, 20_000]) {
  inWorld(
    `a member that is back after ${downMs} ms owns its keys once it is listed`,
    async (world) => {
      const prepare = (service: MessagingService) => service.handle(Who, () => service.address);
      const nodes = await world.startAll(3, 4, { prepare });
      await world.agree(2000, [nodes]);
      const key = times(50, String).find((key) =>
        nodes[0].cluster.group.peersFor(key)[0] === addressOf(3)
      );
      const owner = ({ cluster }: Node) => cluster.group.request(Who, "", { key });
      await world.crash(nodes.splice(2, 1)[0]);
      assert(!(await Promise.all(nodes.map(owner))).includes(addressOf(3)));
      await world.sleep(downMs);
      const owners: Promise<string>[] = [];
      for (const node of nodes) {
        node.cluster.on("change", ({ joined }) => joined.length > 0 && owners.push(owner(node)));
      }
      await world.start(3, { prepare });
      await world.sleep(2000);
      assert.deepEqual(await Promise.all(owners), nodes.map(() => addressOf(3)));
    },
  );
}

inWorld("a listener that throws, or a group that is disposed of, stops nothing", async (world) => {
  const first = await world.start(1);
  const seen: unknown[] = [];
  first.service.on("handlerError", ({ source }) => seen.push(source));
  first.cluster.on("change", () => Promise.reject(new Error("broken")));
  const stop = first.cluster.on("change", ({ joined }) => seen.push(joined[0].address));
  first.cluster.group[Symbol.dispose]();
  const second = await world.start(2);
  stop();
  await world.agree(1000, [[first, second, await world.start(3)]]);
  assert.deepEqual(seen, [addressOf(2), "listener", "listener"]);
  assert.throws(() => first.cluster.on("changed" as never, () => {}), /must be one of "change"/);
});

inWorld("wrong arguments are refused by name", async (world) => {
  const first = await world.start(1);
  const service = world.service(2);
  const seeds = [addressOf(1)];
  const join = (options: unknown, error: RegExp) =>
    assert.rejects(joinCluster(service, options as never), error);
  await join({ seeds: [] }, /does not listen needs a seed/);
  await service.listen();
  const cycle: unknown[] = [];
  cycle.push(cycle);
  await world.steady([first], async () => {
    await assert.rejects(joinCluster({} as never, { seeds }), /a MessagingService/);
    await join(undefined, /must be an object/);
    await join({ seed: seeds }, /no key "seed"/);
    for (const seeds of [undefined, addressOf(1)]) await join({ seeds }, /seeds must be a list/);
    await join({ seeds: [...seeds, "db"] }, /A seed is not valid: .*has no port/);
    await join({ seeds: ["0.0.0.0:7000"] }, /A seed is not valid: .*unspecified/);
    await join({ seeds, meta: "é".repeat(512) }, /at most 1024 bytes as JSON, but takes 1026/);
    for (const meta of [1n, cycle, () => {}]) {
      await join({ seeds, meta }, /meta must be a JSON value/);
    }
    const wild = world.service(3, { hostname: "0.0.0.0" });
    await wild.listen();
    await assert.rejects(joinCluster(wild, { seeds }), /needs the option broadcastAddress/);
    await wild.shutdown();
    await assert.rejects(joinCluster(wild, { seeds }), /shut down/);
  });
  assert.deepEqual(service.metrics().groups, []);
  await joinCluster(service, { seeds, meta: "é".repeat(511) });
});

for (const follower of [false, true]) {
  inWorld(`a ${follower ? "follower" : "member"} reports why each seed failed`, async (world) => {
    await world.service(2).listen();
    world.network.partition(ipOf(3), ipOf(9));
    const seeds = [...[1, 2, 3].map(addressOf), "nowhere:7000"];
    const error = await failure(world.start(9, { seeds, follower }), "NODE_DOWN");
    assert.match(
      error.message,
      /nowhere:7000: the name has no address; .*1:7000: .*refused; .*2:7000: .*not called joinCluster; .*3:7000: .*took more/,
    );
    assert(world.now >= 10_000 && world.now < 10_500);
  });
}

inWorld("a shutdown ends a join that is waiting", async (world) => {
  const service = world.service(3);
  const joining = failure(joinCluster(service, { seeds: [addressOf(1)] }), "CLOSED");
  await world.sleep(500);
  await Promise.all([service.shutdown(), joining]);
  assert(world.now < 600);
});

inWorld("a node that authenticate refuses can neither join nor follow", async (world) => {
  const authenticate = ({ remoteAddress }: { remoteAddress: string }) =>
    !remoteAddress.startsWith(`${ipOf(9)}:`);
  const nodes = await world.startAll(2, 0, { authenticate });
  await world.steady(nodes, async () => {
    await failure(world.start(9), "NODE_DOWN");
    await failure(world.start(9, { follower: true }), "NODE_DOWN");
  });
});

inWorld("the protocol's verbs are urgent, and pass through interceptors", async (world) => {
  const seen = new Set<string>();
  const guarded = (token: string): Parameters<typeof world.start>[1] => ({
    prepare: (service) =>
      service.intercept({
        request: (call, next) => (call.headers.set("token", token), next()),
        handle({ verb, context }, next) {
          seen.add(`${verb.name} ${verb.priority}`);
          if (context.header("token") === "secret") return next();
          throw RequestFailure.declined(RequestFailureReason.UNKNOWN, "wrong token");
        },
      }),
  });
  const nodes = await world.startAll(3, 1, guarded("secret"));
  await world.agree(2000, [nodes]);
  await world.steady(
    nodes,
    () => failure(world.start(9, guarded("x")), "NODE_DOWN", /wrong token/),
  );
  assert.deepEqual([...seen], ["_CLUSTER_SYNC urgent"]);
  for (const id of [15002, 15003]) {
    assert.throws(() => defineVerb({ id, name: "X", request: text }));
  }
});

inWorld("a node does not take the list of a seed that is still joining", async (world) => {
  const stuck = assert.rejects(world.start(2, { seeds: [addressOf(9)] }), /Cannot join/);
  await assert.rejects(world.start(3, { seeds: [addressOf(2)] }), /Cannot join/);
  await stuck;
});
