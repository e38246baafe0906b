// Type checks that work where `instanceof` does not. A process may contain several JavaScript
// realms, each with its own `Error` and `Promise` classes, as under Jest. It may also contain
// several copies of this package. So built-in values are recognised by their internal type, and
// instances of this library's classes by a "brand": a global symbol that all copies share.

import { types } from "node:util";

/** Returns the global symbol for `name`, which is the same in every copy of this package. */
export function sharedSymbol(name: string): symbol {
  return Symbol.for(`@internode/messaging ${name}`);
}

/**
 * Makes `value instanceof Class` true for instances of the class branded `name` in any copy of this
 * package.
 */
export function brand(Class: { readonly prototype: object }, name: string): void {
  const mark = sharedSymbol(name);
  Object.defineProperty(Class.prototype, mark, { value: true });
  Object.defineProperty(Class, Symbol.hasInstance, {
    value(this: unknown, value: unknown): boolean {
      // A subclass inherits this method. It must use the ordinary prototype check, or every branded
      // object would count as an instance of the subclass.
      if (this !== Class) return Function.prototype[Symbol.hasInstance].call(this, value);
      return typeof value === "object" && value !== null && mark in value;
    },
  });
}

/** Whether a value is an `Error`, from any realm. */
export function isError(value: unknown): value is Error {
  return value instanceof Error ||
    /^\[object (Error|DOMException)]$/.test(Object.prototype.toString.call(value));
}

/** Whether a value is a native `Promise`, from any realm. */
export function isPromise(value: unknown): value is Promise<unknown> {
  // Testing for `then` first avoids the slower call into the runtime for nearly every value.
  return (value as Promise<unknown> | undefined)?.then !== undefined && types.isPromise(value);
}

/** Whether a value is an `AbortSignal`: either the runtime's own, or a polyfill such as jsdom's. */
export function isSignal(value: unknown): value is AbortSignal {
  return value instanceof AbortSignal ||
    Object.prototype.toString.call(value) === "[object AbortSignal]";
}
