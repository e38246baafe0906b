// A graceful close loses nothing that it had accepted, if the peer can take it within the grace.

import { budgets, times } from "../support/cluster.ts";
import { CONNECTIONS } from "./calm.ts";
import { GRACE_MS } from "./faults.ts";
import { send } from "./traffic.ts";
import { BALANCER, NAME, type World } from "./world.ts";

export async function closing(world: World) {
  const { model, network } = world;
  const hindrance = world.pick(["none", "busy", "computing", "frozen", "partition"]);
  const delayMs = world.pick([100, 1300]);
  const inbound = hindrance === "busy" ? budgets(2048, 72_000) : undefined;
  const setup = { processor: ["frozen", "computing"].includes(hindrance), limits: { inbound } };
  const nodes = [await world.start(setup)];
  const to = world.pick([nodes[0].address, nodes[0].address, NAME, BALANCER]);
  if (to !== nodes[0].address) nodes.push(await world.start(setup));
  const sender = await world.start({ client: nodes.length > 1 || world.chance(0.5) });
  if (world.chance(0.7)) await send(world, sender, to);

  model.note(`the peer is ${hindrance} for ${delayMs} ms`);
  for (const node of nodes) {
    if (hindrance === "frozen") node.freeze(delayMs);
    if (hindrance === "partition") network.partition(sender.ip, node.ip);
  }
  world.spawn(world.sleep(delayMs).then(() => network.heal()));
  const count = 1 + world.below(30);
  const connections = world.some(CONNECTIONS, 2);
  const verbs = world.pick([["oneWay"], ["oneWay", "oneWay", "plain", "staged"]]);
  const first = model.sent.length;
  times(count, (index) => {
    const verb = world.pick(verbs);
    const slow = hindrance === "busy" && verb !== "staged" && index < 10;
    send(world, sender, to, {
      verb,
      connection: world.pick(connections),
      size: ["busy", "computing"].includes(hindrance) ? 12_000 : world.pick([10, 3000]),
      replySize: world.chance(0.05) ? 70_000 : 10,
      processorMs: hindrance === "computing" ? 2 * delayMs / count : 0,
      handlerMs: slow ? delayMs : world.pick([0, 5]),
    });
  });
  await world.sleep(world.pick([0, 0, 3, 50]));

  if (world.chance(0.6)) await sender.shutdown(GRACE_MS);
  else {
    sender.forgetful = true;
    await sender.service.closeOutbound(to);
    model.note("closeOutbound has resolved");
    // A client's program may end here.
    if (sender.setup.client) {
      network.crash(sender.ip);
      await sender.shutdown(0);
    }
  }
  await world.finish();
  const owed = model.sent.slice(first);
  await world.until(() => owed.every(({ runs }) => runs > 0), GRACE_MS);
  for (const { serial, runs, outcomes: [outcome = "OK"] } of owed) {
    model.expect(runs === 1, `message ${serial} was accepted before a graceful close, and lost`);
    model.expect(outcome === "OK", `request ${serial} gave ${outcome} in a graceful close`);
  }
}
