// Builds a `Set`, a `Map` or an object from decoded CBOR entries. The entries come from a peer and
// may be hostile, so these functions never drop a duplicate silently, and they guard against keys
// that are chosen to take excessive time or memory.

import { checkKey, refuse } from "./format.ts";

/**
 * The largest array index. Once an object has had this key, V8 stores the object's integer keys in
 * a hash table instead of in an array that is as long as the largest key.
 */
const LAST_INDEX = 2 ** 32 - 2;

/**
 * The most `bigint` keys in one collection that may have the same low 64 bits. V8 hashes a `bigint`
 * by those bits alone, so inserting many such keys takes quadratic time.
 */
const MAX_COLLIDING_KEYS = 256;

function checkBigints(keys: readonly unknown[]): void {
  let counts: Map<bigint, number> | undefined;
  for (const key of keys) {
    if (typeof key !== "bigint") continue;
    const low = BigInt.asUintN(64, key < 0n ? -key : key);
    const count = ((counts ??= new Map()).get(low) ?? 0) + 1;
    if (count > MAX_COLLIDING_KEYS) {
      refuse(`over ${MAX_COLLIDING_KEYS} keys with the same low 64 bits`);
    }
    counts.set(low, count);
  }
}

/** Builds a `Set` of the members. Throws if a member is repeated. */
export function toSet(members: readonly unknown[]): Set<unknown> {
  checkBigints(members);
  const set = new Set(members);
  return set.size === members.length ? set : refuse("a member twice in one set");
}

/** Builds a `Map` from parallel arrays of keys and values. Throws if a key is repeated. */
export function toMap(keys: readonly unknown[], values: readonly unknown[]): Map<unknown, unknown> {
  checkBigints(keys);
  const map = new Map<unknown, unknown>();
  keys.forEach((key, i) => map.set(key, values[i]));
  return map.size === keys.length ? map : refuse("a key twice in one map");
}

/**
 * Builds a plain object from keys that are text or integers. Returns `undefined` if an object
 * cannot represent the entries: an integer key is not a safe integer, or two keys become the same
 * string, as 1 and "1" do.
 */
export function toRecord(keys: readonly unknown[], values: readonly unknown[]): object | undefined {
  // Adding and deleting `LAST_INDEX` switches the object to a hash table. Without that, the single
  // key "1000" would allocate an array of a thousand elements.
  const record: Record<string, unknown> = { [LAST_INDEX]: undefined };
  delete record[LAST_INDEX];
  for (const [i, key] of keys.entries()) {
    if (typeof key === "bigint" && !Number.isSafeInteger(Number(key))) return undefined;
    const name = String(key);
    checkKey(name);
    if (Object.hasOwn(record, name)) return undefined;
    record[name] = values[i];
  }
  return record;
}
