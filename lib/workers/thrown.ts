// Carries a thrown value from a worker to the main thread. Posting an error directly would lose its
// class, name and fields, and would fail if the error held a function. So an error is taken apart
// and rebuilt. Each value is serialized to bytes separately, because one value that is nested too
// deeply for the main thread's stack would otherwise lose the whole batch of reports.

import { deserialize, serialize } from "node:v8";
import { isError } from "../base/brand.ts";
import { RequestFailure, TooLargeError } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import { SchemaError } from "../codec/codecs.ts";

/** The error classes that survive the transfer, with the most specific first. */
const CLASSES = [SchemaError, TooLargeError, TypeError, RangeError, SyntaxError, Error] as const;
/**
 * How many levels of `cause` are copied. The limit also ends a chain of causes that has a cycle.
 */
const MAX_CAUSES = 4;

/**
 * A thrown value in a form that can always be posted. The first form is for a value that is not an
 * error, with `text` as the fallback if it cannot be serialized. The second form is for an error.
 */
export type Thrown =
  | { readonly value: Uint8Array | undefined; readonly text: string }
  | {
    /** The index of the error's class in `CLASSES`, or `"failure"` for a `RequestFailure`. */
    readonly kind: number | "failure";
    readonly message: string;
    readonly stack: string | undefined;
    readonly fields: Map<string, Uint8Array>;
    readonly cause: Thrown | undefined;
    /**
     * The `details` of a `RequestFailure` as JSON, as on the wire. It is null if they are not valid
     * JSON.
     */
    readonly details: string | null | undefined;
  };

function attempt<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}

/**
 * Whether an error is of a class. `instanceof` fails for an error from another realm, such as a
 * `vm` context, so such an error is matched by its name.
 */
function isA(error: Error, Class: typeof CLASSES[number]): boolean {
  return error instanceof Class || Class === Error ||
    !(error instanceof Error) && Reflect.get(error, "name") === Class.name;
}

/**
 * Converts a thrown value for posting. It never throws: fields that cannot be cloned are left out.
 */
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

/** Rebuilds, as closely as possible, the value that was thrown on the other thread. */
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
  // Details that could not be written as JSON are replaced by a symbol, which cannot be either. The
  // main thread then reports the problem just as it would for one of its own handlers.
  if (details === null) return Object.assign(error, { details: Symbol("not JSON") });
  return details === undefined ? error : Object.assign(error, { details: JSON.parse(details) });
}
