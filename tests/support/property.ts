import * as fc from "fast-check";

/** Checks a property with a fixed seed, so that every run is the same. */
export function check<T>(property: fc.Property<T>, numRuns = 200) {
  return fc.assert(property, { seed: 20240229, numRuns });
}
