import { show } from "./text.ts";

/** The longest timeout: about 24.8 days, the most that a platform timer takes. */
export const MAX_TIMEOUT_MS = 2 ** 31 - 1;

/** Throws the error for a value that breaks `rule`. */
export function invalid(name: string, rule: string, value: unknown): never {
  const Class = typeof value === "number" ? RangeError : TypeError;
  throw new Class(`${name} must be ${rule}, but it is ${show(value)}`);
}

/** Returns `value` if it is an integer from `min` to `max`. */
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

/** Returns `value` if it is a usable number of milliseconds. */
export function checkDuration(name: string, value: unknown): number {
  if (typeof value === "number" && value >= 0 && value <= MAX_TIMEOUT_MS) return value;
  return invalid(name, `from 0 to ${MAX_TIMEOUT_MS} milliseconds`, value);
}

/** Returns `value` if it is one of `choices`. */
export function checkChoice<T>(name: string, value: unknown, choices: readonly T[]): T {
  if (choices.includes(value as T)) return value as T;
  return invalid(name, `one of ${choices.map(show).join(", ")}`, value);
}

/** Throws unless `value` is left out or has the given `typeof`. */
export function checkOptional(
  name: string,
  value: unknown,
  type: "boolean" | "function" | "string",
): void {
  if (value !== undefined && (typeof value) as string !== type) invalid(name, `a ${type}`, value);
}

/** Throws unless `value` is an object with these methods. */
export function checkMethods(name: string, value: unknown, methods: readonly string[]): void {
  const object = value as Record<string, unknown> | null | undefined;
  const missing = methods.find((method) => typeof object?.[method] !== "function");
  if (missing === undefined) return;
  const rule = `an object with the methods ${methods.join(", ")}`;
  if (Object(value) !== value) invalid(name, rule, value);
  throw new TypeError(`${name} must be ${rule}, but it lacks ${missing}`);
}

/** Throws unless `value` is an object whose keys are all `known`, so that a typo is not ignored. */
export function checkKeys(name: string, value: unknown, known: readonly string[]): void {
  if (typeof value !== "object" || value === null || Array.isArray(value)) {
    invalid(name, "an object", value);
  }
  for (const key of Object.keys(value)) {
    if (known.includes(key)) continue;
    throw new TypeError(`${name} has no key ${show(key)}; its keys are ${known.join(", ")}`);
  }
}
