// One seeded run. It is short, and its seed picks the one scenario on which it concentrates.

import { closeDown } from "./calm.ts";
import { closing } from "./closing.ts";
import { type Fault, FAULTS } from "./faults.ts";
import { healthy } from "./healthy.ts";
import type { Model } from "./model.ts";
import { overload } from "./overload.ts";
import { type Focus, Storm } from "./storm.ts";
import { rollingRestart, thaw } from "./undisturbed.ts";
import { BALANCER, GROUP, NAME, World } from "./world.ts";

const ANY = (Object.keys(FAULTS) as Fault[]).filter((fault) => fault !== "rename");

/** A damaged frame and `removeInbound` lose messages of which the caller is never told. */
const ACCOUNTED = ANY.filter((fault) => fault !== "flips" && fault !== "removeInbound");

type Scenario = (world: World) => Promise<void>;

const storm = (focus: Focus): Scenario => (world) => new Storm(world, focus).run();
const oneOf = (...scenarios: Scenario[]): Scenario => (world) => world.pick(scenarios)(world);

const SCENARIOS = {
  rough: storm({ faults: ANY, rough: true }),
  damage: storm({ faults: ["flips", "resets", "stalls"], rough: true }),
  links: storm({ faults: ["reset", "resets", "stall", "partition", "freeze", "interrupt"] }),
  processes: storm({ faults: ["restart", "hastyRestart", "crash", "close", "reset"] }),
  sessions: storm({ faults: ACCOUNTED }),
  name: storm({ faults: [...ACCOUNTED, "rename", "rename"], front: NAME }),
  balancer: storm({ faults: ACCOUNTED, front: BALANCER }),
  group: storm({ faults: ACCOUNTED, front: GROUP }),
  streams: oneOf(
    storm({ faults: ANY, streams: true, rough: true }),
    storm({ faults: ACCOUNTED, streams: true, front: GROUP }),
  ),
  closing,
  overload,
  healthy: (world: World) => healthy(world, true),
  undisturbed: oneOf(thaw, rollingRestart),
};

export function scenarioOf(seed: number) {
  const names = Object.keys(SCENARIOS) as (keyof typeof SCENARIOS)[];
  return names[seed % names.length];
}

/** Runs one seed, and returns its model, which has the violations. */
export async function simulate(seed: number): Promise<Model> {
  const model = await play(seed, SCENARIOS[scenarioOf(seed)]);
  if (scenarioOf(seed) !== "healthy") return model;
  const twin = await play(seed, (world) => healthy(world, false));
  const [withIt, without] = [model.seen.OK, twin.seen.OK];
  model.violations.push(...twin.violations);
  model.expect(
    withIt >= 0.95 * without,
    `${withIt} were answered, and ${without} without shedding`,
  );
  return model;
}

async function play(seed: number, scenario: Scenario): Promise<Model> {
  const world = new World(seed);
  const run = () => scenario(world).then(() => closeDown(world));
  await world.network.clock.run(run, 120_000)
    .catch((error) => world.model.expect(false, error.stack));
  return world.model;
}
