import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { isUnsent } from "../streams/subscription.ts";
import type { Balancer } from "./balancer.ts";
import { type FailureKind, kindOf, mayBeLeaving } from "./failure_kind.ts";
import type { Member } from "./member.ts";
import { Accept, Picker } from "./picker.ts";
import type { Digest } from "./rendezvous.ts";
import { SilenceWatch } from "./silence_watch.ts";

/** The peer of a subscription that is unsent after this long gets a health check, and as long to answer. */
const OVERDUE_MS = 500;

/** What a subscription of a group needs to know of its arguments. */
export interface FeedCall<Item> {
  readonly name: string;
  readonly signal: AbortSignal | undefined;
  readonly key: Digest | undefined;
  /** Subscribes to one peer. */
  open(peer: Endpoint): AsyncIterableIterator<Item>;
}

/** One subscription of a group: the items of the first peer that takes it. */
export class GroupFeed<Item> {
  readonly #balancer: Balancer;
  /** Checks the arguments. It is called by the first `next`, so that every error comes from the loop. */
  readonly #prepare: () => FeedCall<Item>;
  #source: AsyncIterableIterator<Item> | undefined;
  /** Ends the present wait for a peer or a health check. */
  #interrupt: (() => void) | undefined;
  #left = false;

  constructor(balancer: Balancer, prepare: () => FeedCall<Item>) {
    this.#balancer = balancer;
    this.#prepare = prepare;
  }

  async *items(): AsyncGenerator<Item> {
    const [balancer, call] = [this.#balancer, this.#prepare()];
    const picker = new Picker(balancer, balancer.beginCall(call.name), call.key);
    try {
      const taken = await this.#find(call, picker).finally(() => balancer.endCall());
      if (taken === undefined) return;
      try {
        if (taken.first.done) return;
        yield taken.first.value;
        yield* this.#source!;
      } finally {
        picker.stats.scoreOf(taken.member).inFlight--;
      }
    } catch (error) {
      balancer.counts.failures++;
      throw error;
    } finally {
      this.#source?.return?.();
    }
  }

  /** Ends the subscription, even while the loop waits for an item. */
  leave(): void {
    this.#left = true;
    this.#interrupt?.();
    this.#source?.return?.();
  }

  /** Tries peers until one gives a first result. It resolves to nothing if the subscriber has left. */
  async #find(
    call: FeedCall<Item>,
    picker: Picker,
  ): Promise<{ member: Member; first: IteratorResult<Item> } | undefined> {
    const balancer = this.#balancer;
    const { clock } = balancer.service.parts;
    while (balancer.lookup && !balancer.lookup.error && balancer.phase === "open" && !this.#left) {
      await this.#until(call, (resume) => balancer.wait(resume));
    }
    call.signal?.throwIfAborted();
    let next = balancer.phase === "closed" ? undefined : picker.pick(Accept.DOWN);
    let repeated = false;
    while (!this.#left) {
      if (next === undefined) throw balancer.unsent(call.name);
      const [member, began] = [next, clock.now()];
      try {
        const first = await this.#ask(call, picker, member);
        if (first !== undefined) return { member, first };
        next = picker.pick(Accept.DOWN);
        balancer.counts.retries++;
      } catch (error) {
        if (call.signal?.aborted || !(error instanceof RequestFailure) || isOwnLimit(error)) {
          throw error;
        }
        const kind = await this.#classify(call, picker, member, error);
        if (this.#left) return;
        // A health check has just judged the owner of a key, and needs no second opinion.
        if (!picker.keyed) picker.onFailure(member, error, kind, began);
        if (error.mayHaveRun || !picker.movesOnAfter(kind)) throw error;
        // The owner of a key that has only lost a connection is still the owner, and is asked again.
        if (picker.keyed && member.health === "up" && !repeated) {
          repeated = picker.tried.delete(member);
        }
        next = picker.pick(Accept.DOWN);
        if (next === undefined || !picker.allowRetry(kind)) throw error;
      }
    }
  }

  /** Subscribes to one peer. It resolves to nothing if that is silent, and another peer is worth a try. */
  async #ask(
    call: FeedCall<Item>,
    picker: Picker,
    member: Member,
  ): Promise<IteratorResult<Item> | undefined> {
    const { clock, timers } = this.#balancer.service.parts;
    const [score, began] = [picker.stats.scoreOf(member), clock.now()];
    const source = this.#source = call.open(member.peer);
    let moved = false;
    const watch = new SilenceWatch(timers, member, began, OVERDUE_MS, () => {
      if (!watch.silent && !isUnsent(source)) return watch.stop();
      if (!watch.silent || picker.keyed || !isUnsent(source)) return;
      // A far peer looks silent too, so the subscription moves only if another answers meanwhile.
      picker.pick(Accept.EJECTED)?.check().then(({ found }) => {
        if (found !== "up" || member.health === "up" || !isUnsent(source)) return;
        moved = true;
        source.return?.();
      });
    });
    picker.tried.add(member);
    score.inFlight++;
    let first: IteratorResult<Item> | undefined;
    try {
      const result = await source.next();
      if (moved || this.#left) return;
      picker.stats.onAnswer(member, began, clock.now());
      return first = result;
    } finally {
      watch.stop();
      if (first === undefined) score.inFlight--;
    }
  }

  /** The kind of a failure. It waits for a health check where only that can tell what to do next. */
  async #classify(
    call: FeedCall<Item>,
    picker: Picker,
    member: Member,
    error: RequestFailure,
  ): Promise<FailureKind> {
    // A subscription has no deadline, so its timeout is that of a dial or of a silent connection.
    const kind = kindOf(error) === "timeout" ? "unreachable" : kindOf(error);
    const ownerInDoubt = picker.keyed && kind === "unreachable" && !error.mayHaveRun;
    if (!mayBeLeaving(error) && !ownerInDoubt || this.#balancer.phase !== "open") return kind;
    await this.#until(call, (resume) => void member.check().then(resume));
    // The subscription's own dial has failed as well, so an owner that does not answer is down.
    if (ownerInDoubt && !member.heardSince(this.#balancer.service.parts.clock.now() - OVERDUE_MS)) {
      if (!this.#left) member.onDown(error.cause ?? error);
    }
    return member.health === "down" ? "unreachable" : kind;
  }

  /** Waits for the event that `listen` subscribes to, or until the subscriber leaves or aborts. */
  async #until(
    { signal }: FeedCall<Item>,
    listen: (resume: () => void) => (() => void) | void,
  ): Promise<void> {
    signal?.throwIfAborted();
    const { promise, resolve } = Promise.withResolvers<void>();
    const resume = this.#interrupt = (): void => resolve();
    const watch = signal && this.#balancer.service.caller.signals.add(signal, resume);
    const unlisten = listen(resume);
    await promise;
    watch?.end();
    unlisten?.();
    signal?.throwIfAborted();
  }
}

/** Whether this node's own limit on feeds has refused the subscription, which no other peer would change. */
function isOwnLimit({ remote, reason }: RequestFailure): boolean {
  return !remote && reason === RequestFailureReason.OVERLOADED;
}
