// A node is offered work at a fixed rate, mostly past its capacity, and must go on answering.

import { sum } from "../support/cluster.ts";
import type { Sent } from "./model.ts";
import { send } from "./traffic.ts";
import type { World } from "./world.ts";

const TIMEOUT_MS = 500;
const LOAD_MS = 7 * TIMEOUT_MS;

/** Of its capacity, what a node must answer once it has had four timeouts to work its backlog off. */
const LEAST_SHARE = 0.9;

export async function overload(world: World) {
  const { model } = world;
  world.network.faults.jitterMs = world.pick([0, 1]);
  const staged = world.chance(0.5);
  const load = world.pick([0.5, 1.5, 2, 4]);
  const meanMs = world.pick([25, 40]);
  const spread = world.pick([0, 0.5]);
  const { address } = await world.start({ processor: !staged });
  const callers = [await world.start({ client: world.chance(0.5) })];
  if (world.chance(0.5)) callers.push(await world.start({ client: true }));
  await Promise.all(callers.map((caller) => send(world, caller, address)));

  model.note(`${load} times the capacity of ${staged ? "a stage" : "the thread"}`);
  const began = world.now;
  const calls: Promise<Sent>[] = [];
  const votes: Promise<Sent>[] = [];
  for (; world.now < began + LOAD_MS; await world.sleep(meanMs / load)) {
    const costMs = meanMs * (1 + spread * world.pick([-1, 0, 1]));
    calls.push(send(world, world.pick(callers), address, {
      ...staged ? { verb: "staged", handlerMs: costMs } : { processorMs: costMs },
      how: world.pick(["request", "request", "write"]),
      timeoutMs: TIMEOUT_MS,
    }));
    if (!world.chance(0.03)) continue;
    votes.push(send(world, callers[0], address, { verb: "urgent", timeoutMs: TIMEOUT_MS }));
  }
  const answered = (await Promise.all(calls)).filter(({ outcomes }) => outcomes[0] === "OK");
  if (load < 1) model.expect(answered.length === calls.length, "a node that keeps up failed calls");
  else {
    const [from, to] = [began + 4 * TIMEOUT_MS, began + LOAD_MS];
    const usefulMs = answered.filter(({ settledAt }) => settledAt! > from && settledAt! <= to)
      .map(({ handlerMs, processorMs }) => handlerMs + processorMs);
    const share = sum(usefulMs) / (to - from);
    model.expect(share >= LEAST_SHARE, `an overloaded node answered ${share} of its capacity`);
  }
  for (const { serial, outcomes } of await Promise.all(votes)) {
    model.expect(outcomes[0] === "OK", `urgent request ${serial} gave ${outcomes} under load`);
  }
  await world.sleep(TIMEOUT_MS);
  const { outcomes } = await send(world, callers[0], address, {
    verb: staged ? "staged" : "plain",
    timeoutMs: TIMEOUT_MS,
  });
  model.expect(outcomes[0] === "OK", `after the load, a request gave ${outcomes}`);
}
