// Makes collections of entries that are not trusted. None is lost, and none takes undue time or room.

import { checkKey, refuse } from "./cbor_format.ts";

/** An object that has once had this index keeps its integer keys in a table, not in an array. */
const LAST_INDEX = 2 ** 32 - 2;

/** V8 hashes a bigint by its low 64 bits, so keys that share those take quadratic time. */
const MAX_ALIKE_KEYS = 256;

function checkBigints(keys: readonly unknown[]): void {
  let counts: Map<bigint, number> | undefined;
  for (const key of keys) {
    if (typeof key !== "bigint") continue;
    const low = BigInt.asUintN(64, key < 0n ? -key : key);
    const count = ((counts ??= new Map()).get(low) ?? 0) + 1;
    if (count > MAX_ALIKE_KEYS) refuse(`over ${MAX_ALIKE_KEYS} keys with the same low 64 bits`);
    counts.set(low, count);
  }
}

/** A `Set` of all the members. */
export function toSet(members: readonly unknown[]): Set<unknown> {
  checkBigints(members);
  const set = new Set(members);
  return set.size === members.length ? set : refuse("a member twice in one set");
}

/** A `Map` of all the entries. */
export function toMap(keys: readonly unknown[], values: readonly unknown[]): Map<unknown, unknown> {
  checkBigints(keys);
  const map = new Map<unknown, unknown>();
  keys.forEach((key, i) => map.set(key, values[i]));
  return map.size === keys.length ? map : refuse("a key twice in one map");
}

/** An object of entries whose keys are text or integers, unless one is too large or two read alike. */
export function toRecord(keys: readonly unknown[], values: readonly unknown[]): object | undefined {
  // Otherwise the key "1000" would take room for a thousand.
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
