/** Something that ends when a signal aborts. */
export interface Abortable {
  onAbort(signal: AbortSignal): void;
}

/** Watches signals with one listener for each, however many requests share it. */
export class SignalWatch {
  readonly #groups = new Map<AbortSignal, { members: Set<Abortable>; onAbort: () => void }>();

  add(signal: AbortSignal, member: Abortable): void {
    let group = this.#groups.get(signal);
    if (group === undefined) {
      const members = new Set<Abortable>();
      const onAbort = (): void => members.forEach((member) => member.onAbort(signal));
      signal.addEventListener("abort", onAbort);
      this.#groups.set(signal, group = { members, onAbort });
    }
    group.members.add(member);
  }

  delete(signal: AbortSignal, member: Abortable): void {
    const group = this.#groups.get(signal);
    if (!group?.members.delete(member) || group.members.size > 0) return;
    signal.removeEventListener("abort", group.onAbort);
    this.#groups.delete(signal);
  }
}
