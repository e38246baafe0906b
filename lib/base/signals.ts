import { type Linked, List } from "./list.ts";

/** The watches of one signal, and its listener. */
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

  /** One that is told may end others, so it takes them one at a time. */
  readonly #onAbort = (): void => {
    for (let watch; this.#signal.aborted && (watch = this.first) !== undefined;) {
      watch.end();
      watch.onAbort(this.#signal);
    }
  };
}

/** One watch of one signal. */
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

  /** Calling it again does nothing. */
  end(): void {
    this.#group?.remove(this);
    this.#group = undefined;
  }
}

/** Watches signals with one listener for each, however many requests share it. */
export class SignalWatch {
  readonly #groups = new Map<AbortSignal, SignalWatchers>();

  add(signal: AbortSignal, onAbort: Watch["onAbort"]): Watch {
    return new Watch(this.#groups.get(signal) ?? new SignalWatchers(signal, this.#groups), onAbort);
  }
}
