import { setTimeout as sleep } from "node:timers/promises";
import { seededRandom } from "../../testing.ts";
import { serve } from "../../workers.ts";
import { HEALTHY, OVERLOADED, type Work } from "../support/shapes.ts";
import { Shaped } from "./verbs.ts";

const cell = new Int32Array(new SharedArrayBuffer(4));
let work: Work | undefined;

function begin(name: string): Work {
  const began = performance.now();
  return (OVERLOADED[name]?.shape ?? HEALTHY[name])({
    sleep,
    // It keeps the thread without using a core, so that many shapes can run side by side.
    compute: (ms) => void Atomics.wait(cell, 0, 0, ms),
    random: seededRandom(1),
    seconds: () => (performance.now() - began) / 1000,
  });
}

serve((stage) =>
  stage.handle(Shaped, (name, context) => {
    const result = (work ??= begin(name))(context);
    return result instanceof Promise ? result.then(() => "") : "";
  })
);
