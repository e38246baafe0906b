import { assertInvariant, assertionsEnabled } from "./assert.ts";

/**
 * An item of a {@link List}. The item stores the links itself, so it can be in only one list at a
 * time.
 */
export interface Linked<T> {
  previous: T | undefined;
  next: T | undefined;
}

/**
 * An intrusive doubly linked list, in first-in, first-out order. It removes any item in constant
 * time, and allocates nothing.
 */
export class List<T extends Linked<T>> {
  first: T | undefined = undefined;
  last: T | undefined = undefined;

  push(item: T): void {
    if (assertionsEnabled()) {
      const unlinked = item.previous === undefined && item.next === undefined &&
        item !== this.first;
      assertInvariant(unlinked, "an item is in at most one list at a time");
    }
    item.previous = this.last;
    if (this.last === undefined) this.first = item;
    else this.last.next = item;
    this.last = item;
  }

  /** Removes `item`, which must be in this list. */
  remove(item: T): void {
    const { previous, next } = item;
    if (assertionsEnabled()) {
      const linked = (previous === undefined ? this.first : previous.next) === item &&
        (next === undefined ? this.last : next.previous) === item;
      assertInvariant(linked, "an item is removed only from the list that it is in");
    }
    if (previous === undefined) this.first = next;
    else previous.next = next;
    if (next === undefined) this.last = previous;
    else next.previous = previous;
    item.previous = item.next = undefined;
  }
}
