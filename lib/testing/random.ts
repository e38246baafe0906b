/** Creates a deterministic replacement for `Math.random`: the same seed gives the same sequence. */
export function seededRandom(seed: number): () => number {
  let state = seed | 0;
  return () => {
    // The state advances by a constant (a Weyl sequence), and MurmurHash3's finaliser scrambles it.
    let x = state = state + 0x9e3779b9 | 0;
    x = Math.imul(x ^ x >>> 16, 0x85ebca6b);
    x = Math.imul(x ^ x >>> 13, 0xc2b2ae35);
    return ((x ^ x >>> 16) >>> 0) / 2 ** 32;
  };
}
