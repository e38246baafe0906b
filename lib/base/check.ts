// Checks of the arguments and options that the application passes in. In each function, `name` is
// what the error message calls the value.

import { show } from "./text.ts";

/** The longest allowed timeout: about 24.8 days, which is the most that `setTimeout` accepts. */
export const MAX_TIMEOUT_MS = 2 ** 31 - 1;

/**
 * Throws an error that reads "`name` must be `rule`, but it is `value`". The error is a
 * `RangeError` if the value is a number, and otherwise a `TypeError`.
 */
export function invalid(name: string, rule: string, value: unknown): never {
  const Class = typeof value === "number" ? RangeError : TypeError;
  throw new Class(`${name} must be ${rule}, but it is ${show(value)}`);
}

/** Returns `value` if it is an integer from `min` to `max` inclusive, and throws otherwise. */
export function checkInteger(
  name: string,
  value: unknown,
  min: number,
  max: number = Number.MAX_SAFE_INTEGER,
): number {
  if (Number.isInteger(value) && (value as number) >= min && (value as number) <= max) {
    return value as number;
  }
  const range = max === Number.MAX_SAFE_INTEGER ? `of ${min} or more` : `from ${min} to ${max}`;
  return invalid(name, `an integer ${range}`, value);
}

/** Returns `value` if it is a number from 0 to {@link MAX_TIMEOUT_MS}, and throws otherwise. */
export function checkDuration(name: string, value: unknown): number {
  if (typeof value === "number" && value >= 0 && value <= MAX_TIMEOUT_MS) return value;
  return invalid(name, `from 0 to ${MAX_TIMEOUT_MS} milliseconds`, value);
}

/** Returns `value` if it is one of `choices`, and throws otherwise. */
export function checkChoice<T>(name: string, value: unknown, choices: readonly T[]): T {
  if (choices.includes(value as T)) return value as T;
  return invalid(name, `one of ${choices.map(show).join(", ")}`, value);
}

/** Throws unless `value` is `undefined` or has the given `typeof`. */
export function checkOptional(
  name: string,
  value: unknown,
  type: "boolean" | "function" | "string",
): void {
  if (value !== undefined && (typeof value) as string !== type) invalid(name, `a ${type}`, value);
}

/** Throws unless `value` is an object that has all of the named methods. */
export function checkMethods(name: string, value: unknown, methods: readonly string[]): void {
  const object = value as Record<string, unknown> | null | undefined;
  const missing = methods.find((method) => typeof object?.[method] !== "function");
  if (missing === undefined) return;
  const rule = `an object with the methods ${methods.join(", ")}`;
  if (Object(value) !== value) invalid(name, rule, value);
  throw new TypeError(`${name} must be ${rule}, but it lacks ${missing}`);
}

/**
 * Throws unless `value` is an object whose keys are all in `known`, so that a misspelt option is
 * not silently ignored.
 */
export function checkKeys(name: string, value: unknown, known: readonly string[]): void {
  if (typeof value !== "object" || value === null || Array.isArray(value)) {
    invalid(name, "an object", value);
  }
  for (const key of Object.keys(value)) {
    if (known.includes(key)) continue;
    throw new TypeError(`${name} has no key ${show(key)}; its keys are ${known.join(", ")}`);
  }
}
