// Events that must cost no request at all.

import { times } from "../support/cluster.ts";
import { CONNECTIONS } from "./calm.ts";
import { GRACE_MS } from "./faults.ts";
import type { Sent } from "./model.ts";
import { send } from "./traffic.ts";
import { GROUP, SHORT_TIMEOUTS, type World } from "./world.ts";

/** An idle caller is frozen, perhaps until its peer has hung up, and asks as soon as it thaws. */
export async function thaw(world: World) {
  const timeouts = SHORT_TIMEOUTS;
  const { address } = await world.start({ timeouts, watches: world.chance(0.5) });
  const caller = await world.start({ timeouts, processor: true, client: world.chance(0.6) });
  const connections = world.some(CONNECTIONS, 2);
  for (let round = 0; round < 4; round++) {
    const asked = connections.map((connection) => send(world, caller, address, { connection }));
    expectAnswered(world, await Promise.all(asked), "after a thaw");
    await caller.sleep(world.below(700));
    const ms = world.below(3500);
    world.model.note(`${caller.name} is frozen for ${ms} ms`);
    caller.freeze(ms);
  }
}

/** The nodes behind a group restart one after another, while calls go on. */
export async function rollingRestart(world: World) {
  for (let left = 2 + world.below(2); left > 0; left--) await world.start({});
  const caller = await world.start({ client: true });
  const calls: Promise<Sent>[] = [];
  const ask = () =>
    times(world.below(3), () =>
      calls.push(send(world, caller, GROUP, {
        verb: world.pick(["plain", "staged", "idempotent"]),
        handlerMs: world.pick([0, 5, 60]),
        replySize: world.chance(0.04) ? 70_000 : 10,
      })));
  const askFor = async (steps: number) => {
    for (; steps > 0; steps--) ask(), await world.sleep(world.pick([0, 2, 30]));
  };
  for (const node of world.nodes) {
    await askFor(5);
    await Promise.all([node.shutdown(GRACE_MS), askFor(4)]);
    await world.start({}, node);
  }
  expectAnswered(world, await Promise.all(calls), "in a rolling restart");
}

function expectAnswered({ model }: World, requests: Sent[], when: string) {
  for (const { serial, outcomes } of requests) {
    model.expect(outcomes[0] === "OK", `request ${serial} gave ${outcomes} ${when}`);
  }
}
