// A node is slow, bursty or catching up, but not overloaded. The same seed runs with and without
// shedding, and `simulate` compares the answers.

import { seededRandom } from "../../lib/testing/mod.ts";
import type { Plan, Sent } from "./model.ts";
import { send } from "./traffic.ts";
import type { World } from "./world.ts";

const TIMEOUT_MS = 500;
const LOAD_MS = 6 * TIMEOUT_MS;
const TROUBLE_AT_MS = TIMEOUT_MS;

/** What a request is like, given how much of the trouble is left when it is sent. */
type Shape = (troubleLeftMs: number, random: () => number) => Partial<Plan>;

const SHAPES: Record<string, Shape> = {
  "a dependency hangs": (leftMs) => ({ handlerMs: leftMs + 10 }),
  "a stage's dependency hangs": (leftMs) => ({ verb: "staged", handlerMs: leftMs + 4 }),
  "a slow dependency slows further": (leftMs) => ({ handlerMs: leftMs > 0 ? 800 : 350 }),
  "long polls get no event": (leftMs, random) => ({
    handlerMs: (leftMs > 0 ? 1.1 : 1.5 * random()) * TIMEOUT_MS,
  }),
  "handlers that wait are paused": () => ({ handlerMs: 200 }),
  "handlers that compute are paused": () => ({ processorMs: 4 }),
};

export async function healthy(world: World, shedding: boolean) {
  // Shedding changes what the network draws, so the load has a source of chance of its own.
  const random = seededRandom(world.below(2 ** 30));
  const name = world.pick(Object.keys(SHAPES));
  const troubleMs = world.pick([0.8, 1.2, 2.5]) * TIMEOUT_MS;
  const burst = world.pick([1, 1, 10]);
  const node = await world.start({ processor: true, shedding });
  const callers = [await world.start({}), await world.start({ client: true })];
  await Promise.all(callers.map((caller) => send(world, caller, node.address)));

  world.model.note(`${name} for ${troubleMs} ms`);
  const troubleAt = world.now + TROUBLE_AT_MS;
  const paused = name.endsWith("paused");
  if (paused) world.spawn(node.sleep(TROUBLE_AT_MS).then(() => node.freeze(troubleMs)));
  const calls: Promise<Sent>[] = [];
  let hungOne = false;
  for (const end = world.now + LOAD_MS; world.now < end; await world.sleep(20 * burst * random())) {
    for (let left = burst; left > 0; left--) {
      const leftMs = world.now < troubleAt ? 0 : Math.max(0, troubleAt + troubleMs - world.now);
      // A stage runs one at a time, so the first that hangs holds up the rest.
      const plan = SHAPES[name](hungOne ? 0 : leftMs, random);
      hungOne ||= plan.verb === "staged" && leftMs > 0;
      const caller = callers[Math.floor(2 * random())];
      calls.push(send(world, caller, node.address, { ...plan, timeoutMs: TIMEOUT_MS }));
    }
  }
  await Promise.all(calls);
}
