// A process may hold several realms, as under Jest, and several copies of this package. So a value
// is recognised by what it is, and an object of ours by a symbol that the copies share.

import { types } from "node:util";

/** The symbol that every copy of the package has for `name`. */
export function sharedSymbol(name: string): symbol {
  return Symbol.for(`@internode/messaging ${name}`);
}

/** Makes `instanceof Class` true of the instances of every copy's class of this name. */
export function brand(Class: { readonly prototype: object }, name: string): void {
  const mark = sharedSymbol(name);
  Object.defineProperty(Class.prototype, mark, { value: true });
  Object.defineProperty(Class, Symbol.hasInstance, {
    value(this: unknown, value: unknown): boolean {
      // A subclass inherits this method, and not every branded object is one of its own.
      if (this !== Class) return Function.prototype[Symbol.hasInstance].call(this, value);
      return typeof value === "object" && value !== null && mark in value;
    },
  });
}

/** Whether a value is an `Error`, of this realm or another. */
export function isError(value: unknown): value is Error {
  return value instanceof Error ||
    /^\[object (Error|DOMException)]$/.test(Object.prototype.toString.call(value));
}

/** Whether a value is a `Promise`, of this realm or another. */
export function isPromise(value: unknown): value is Promise<unknown> {
  // The first test spares nearly every value a call into the runtime.
  return (value as Promise<unknown> | undefined)?.then !== undefined && types.isPromise(value);
}

/** Whether a value is an `AbortSignal`, the runtime's or one such as jsdom's. */
export function isSignal(value: unknown): value is AbortSignal {
  return value instanceof AbortSignal ||
    Object.prototype.toString.call(value) === "[object AbortSignal]";
}
