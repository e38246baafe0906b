// Cloning an error loses its class, name and fields, and fails if it holds a function. Each value
// crosses as bytes, since one that is too deep for the node's stack would lose its whole batch.

import { deserialize, serialize } from "node:v8";
import { isError } from "../base/brand.ts";
import { RequestFailure, TooLargeError } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import { SchemaError } from "../codec/codecs.ts";

/** The classes that an error keeps, the most specific first. */
const CLASSES = [SchemaError, TooLargeError, TypeError, RangeError, SyntaxError, Error] as const;
const MAX_CAUSES = 4;

/** Whatever was thrown, in a form that can always be posted. */
export type Thrown =
  | { readonly value: Uint8Array | undefined; readonly text: string }
  | {
    readonly kind: number | "failure";
    readonly message: string;
    readonly stack: string | undefined;
    readonly fields: Map<string, Uint8Array>;
    readonly cause: Thrown | undefined;
    /** A failure's details as JSON, which is how they travel; null if they are not JSON. */
    readonly details: string | null | undefined;
  };

function attempt<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}

/** An error of another realm goes by its name. */
function isA(error: Error, Class: typeof CLASSES[number]): boolean {
  return error instanceof Class || Class === Error ||
    !(error instanceof Error) && Reflect.get(error, "name") === Class.name;
}

/** Never throws. Fields that cannot be cloned are left out. */
export function packThrown(error: unknown, depth: number = 0): Thrown {
  return attempt((): Thrown => {
    if (!isError(error)) return { value: serialize(error), text: messageOf(error) };
    const fields = new Map<string, Uint8Array>([["name", serialize(String(error.name))]]);
    for (
      const key of [...Object.keys(error), ..."errors" in error ? ["errors"] : []]
    ) {
      attempt(() => fields.set(key, serialize(Reflect.get(error, key))));
    }
    const failure = error instanceof RequestFailure;
    return {
      kind: failure ? "failure" : CLASSES.findIndex((Class) => isA(error, Class)),
      message: String(error.message),
      stack: error.stack && String(error.stack),
      fields,
      cause: error.cause === undefined || depth === MAX_CAUSES
        ? undefined
        : packThrown(error.cause, depth + 1),
      details: failure && error.details !== undefined
        ? attempt(() => JSON.stringify(error.details)) ?? null
        : undefined,
    };
  }) ?? { value: undefined, text: messageOf(error) };
}

/** The nearest thing, on this thread, to what was thrown on the other. */
export function unpackThrown(thrown: Thrown): unknown {
  if ("value" in thrown) return (attempt(() => [deserialize(thrown.value!)]) ?? [thrown.text])[0];
  const { kind, message, stack, cause, details } = thrown;
  const fields: Record<string, unknown> = Object.create(null);
  for (const [key, bytes] of thrown.fields) attempt(() => fields[key] = deserialize(bytes));
  const options = cause && { cause: unpackThrown(cause) };
  const error = kind === "failure"
    ? new RequestFailure(fields.reason as RequestFailure["reason"], message, options)
    : new CLASSES[kind](message, options);
  Object.assign(error, fields, { stack });
  // Details that were not JSON stay so, and the node reports them as it does any handler's.
  if (details === null) return Object.assign(error, { details: Symbol("not JSON") });
  return details === undefined ? error : Object.assign(error, { details: JSON.parse(details) });
}
