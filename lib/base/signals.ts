import { type Linked, List } from "./list.ts";

/**
 * All the watches on one signal. They share a single `abort` listener, which is removed with the
 * last watch.
 */
class SignalWatchers extends List<Watch> {
  readonly #signal: AbortSignal;
  readonly #groups: Map<AbortSignal, SignalWatchers>;

  constructor(signal: AbortSignal, groups: Map<AbortSignal, SignalWatchers>) {
    super();
    this.#signal = signal;
    this.#groups = groups;
    groups.set(signal, this);
    signal.addEventListener("abort", this.#onAbort);
  }

  override remove(watch: Watch): void {
    super.remove(watch);
    if (this.first !== undefined) return;
    this.#signal.removeEventListener("abort", this.#onAbort);
    this.#groups.delete(this.#signal);
  }

  /**
   * A watch's callback may end other watches, so the loop takes the first remaining watch each
   * time.
   */
  readonly #onAbort = (): void => {
    for (let watch; this.#signal.aborted && (watch = this.first) !== undefined;) {
      watch.end();
      watch.onAbort(this.#signal);
    }
  };
}

/** One subscription to the abort of a signal. Its callback runs at most once. */
export class Watch implements Linked<Watch> {
  readonly onAbort: (signal: AbortSignal) => void;
  previous: Watch | undefined = undefined;
  next: Watch | undefined = undefined;
  #group: List<Watch> | undefined;

  constructor(group: List<Watch>, onAbort: Watch["onAbort"]) {
    this.onAbort = onAbort;
    this.#group = group;
    group.push(this);
  }

  /** Unsubscribes from the signal. Further calls do nothing. */
  end(): void {
    this.#group?.remove(this);
    this.#group = undefined;
  }
}

/**
 * Subscribes to `AbortSignal`s, adding only one event listener to each signal however many requests
 * share that signal.
 */
export class SignalWatch {
  readonly #groups = new Map<AbortSignal, SignalWatchers>();

  add(signal: AbortSignal, onAbort: Watch["onAbort"]): Watch {
    return new Watch(this.#groups.get(signal) ?? new SignalWatchers(signal, this.#groups), onAbort);
  }
}
