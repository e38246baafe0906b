import { type Linked, List } from "../base/list.ts";

/** A named queue of handlers, of which a limited number run at once. Unlimited stages have none. */
export class Stage<Task extends Linked<Task>> {
  readonly name: string;
  readonly concurrency: number;
  running = 0;
  queued = 0;
  /** While it is set, nothing enters. Whoever clears it calls `pump`. */
  paused = false;
  readonly #waiting = new List<Task>();
  readonly #run: (task: Task) => void;
  #pumping = false;

  /** Whatever `run` starts must end in one call of `leave`. */
  constructor(name: string, concurrency: number, run: (task: Task) => void) {
    this.name = name;
    this.concurrency = concurrency;
    this.#run = run;
  }

  /** The task that has waited longest. */
  get first(): Task | undefined {
    return this.#waiting.first;
  }

  /** Takes a place if one is free and nobody waits for it. */
  tryEnter(): boolean {
    if (this.#full || this.queued > 0) return false;
    this.running++;
    return true;
  }

  wait(task: Task): void {
    this.#waiting.push(task);
    this.queued++;
  }

  withdraw(task: Task): void {
    this.#waiting.remove(task);
    this.queued--;
  }

  leave(): void {
    this.running--;
    this.pump();
  }

  get #full(): boolean {
    return this.running >= this.concurrency || this.paused;
  }

  /** Runs the waiting tasks that have room. */
  pump(): void {
    // A loop, since synchronous handlers would otherwise nest as deep as the queue is long.
    if (this.#pumping) return;
    this.#pumping = true;
    for (let next; !this.#full && (next = this.first) !== undefined;) {
      this.withdraw(next);
      this.running++;
      this.#run(next);
    }
    this.#pumping = false;
  }
}
