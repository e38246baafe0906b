import { seededRandom } from "../../lib/testing/mod.ts";
import { concat } from "../support/wire.ts";
import { isRefusal, TARGETS } from "./targets.ts";

const EDGES = [0, 1, 0x7f, 0x80, 0xc0, 0xf0, 0xfe, 0xff];

function mutate(bytes: Uint8Array, below: (limit: number) => number): Uint8Array {
  const at = below(bytes.length);
  const end = Math.min(bytes.length, at + 1 + below(8));
  switch (below(8)) {
    case 0:
      return bytes.subarray(0, at);
    case 1:
      return concat([bytes.subarray(0, at), bytes.subarray(end)]);
    case 2:
      return concat([bytes.subarray(0, end), bytes.subarray(below(bytes.length))]);
    case 3:
      return bytes.fill(EDGES[below(EDGES.length)], at, end);
    case 4:
      return bytes.fill(below(256), at, at + 1);
    case 5:
      return bytes.fill(bytes[at] + below(5) - 2, at, at + 1);
    default:
      return bytes.fill(bytes[at] ^ 1 << below(8), at, at + 1);
  }
}

/** Runs one target, and returns how many inputs it took and refused. */
export async function fuzz(name: string, asked: number, seed: number) {
  const { samples, parse, slowdown = 1 } = TARGETS[name];
  const inputs = Math.ceil(asked / slowdown);
  const random = seededRandom(seed);
  const below = (limit: number) => Math.floor(random() * limit);
  let refused = 0;
  for (let i = 0; i < inputs; i++) {
    let input: Uint8Array = new Uint8Array(samples[below(samples.length)]);
    for (let left = 1 + below(3); left > 0; left--) input = mutate(input, below);
    try {
      await parse(input, below(2 ** 30));
    } catch (cause) {
      if (!isRefusal(cause)) {
        throw new Error(`${name} failed on input ${i} of seed ${seed}: ${input.toHex()}`, {
          cause,
        });
      }
      refused++;
    }
  }
  return { taken: inputs - refused, refused };
}
