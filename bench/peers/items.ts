// What the rows for a series of replies share: numbered items of 128 B, read in batches.

/** How many items one call reads. */
export const ITEMS_PER_CALL = 1000;

/** Made beforehand, since a new buffer costs more than an item's whole way. */
const ITEMS = Array.from({ length: 256 }, (_, index) => new Uint8Array(128).fill(index));

export function item(index: number): Uint8Array {
  return ITEMS[index & 255];
}

export function checkItem(bytes: Uint8Array, index: number): void {
  if (bytes[0] === (index & 255) && bytes[127] === bytes[0]) return;
  throw new Error("An item is missing, or differs");
}
