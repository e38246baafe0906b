import { generatorTracer } from "../base/caller_stack.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { beginNestedCall, hasNotRun } from "../base/nested_calls.ts";
import { leavable, type Subscription } from "../streams/subscription.ts";
import type { Balancer } from "./balancer.ts";
import { type FailureKind, kindOf, mayBeLeaving } from "./failure_kind.ts";
import type { Member } from "./member.ts";
import type { PeerScore } from "./peer_score.ts";
import { Eligibility, Picker } from "./picker.ts";
import type { Digest } from "./rendezvous.ts";
import { SilenceWatch } from "./silence_watch.ts";

/** The peer of a subscription that is unsent after this long gets a health check, and as long to answer. */
const OVERDUE_MS = 500;

/** What a subscription of a group needs to know of its arguments. */
export interface FeedCall<Item> {
  readonly name: string;
  readonly signal: AbortSignal | undefined;
  /** The signal of the handler that subscribes. */
  readonly parent: AbortSignal | undefined;
  readonly key: Digest | undefined;
  /** Subscribes to one peer. */
  open(peer: Endpoint): Subscription<Item>;
}

/** The subscription to one peer. */
interface FeedSource<Item> {
  readonly items: Subscription<Item>;
  /** The score that counts it as in flight. */
  readonly score: PeerScore;
  /** Whether its own `opened` has resolved. */
  open: boolean;
}

/** One subscription of a group: the items of the first peer that takes it. */
export class GroupFeed<Item> {
  readonly #balancer: Balancer;
  /** Checks the arguments. It is called at the start, so that every error comes from the loop. */
  readonly #prepare: () => FeedCall<Item>;
  readonly #trace = generatorTracer();
  readonly #opened = Promise.withResolvers<void>();
  /** The first result of the peer that takes the feed, or nothing if the subscriber has left. */
  #first: Promise<IteratorResult<Item> | undefined> | undefined;
  #signal: AbortSignal | undefined;
  #source: FeedSource<Item> | undefined;
  /** Once `opened` is `resolved`, the application relies on this peer, so no other is tried. */
  #promise: "unread" | "read" | "resolved" = "unread";
  /** Ends the present wait for a peer or a health check. */
  #interrupt: (() => void) | undefined;
  #left = false;

  constructor(balancer: Balancer, prepare: () => FeedCall<Item>) {
    this.#balancer = balancer;
    this.#prepare = prepare;
    // A program that only loops gets the error there.
    this.#opened.promise.catch(() => {});
  }

  /** What the application is given. */
  subscription(): Subscription<Item> {
    const items = leavable(this.#items(), () => this.#leave());
    const dispose = async (): Promise<void> => void await items.return(undefined);
    return Object.defineProperties(items, {
      opened: { get: () => this.#readOpened() },
      [Symbol.asyncDispose]: { value: dispose },
    }) as typeof items & Subscription<Item>;
  }

  async *#items(): AsyncGenerator<Item> {
    try {
      const first = await this.#start();
      if (first === undefined || first.done || this.#left) return;
      this.#signal?.throwIfAborted();
      try {
        yield first.value;
        if (this.#source !== undefined) yield* this.#source.items;
      } catch (error) {
        this.#balancer.counts.failures++;
        throw error;
      }
    } catch (error) {
      throw this.#trace(error);
    } finally {
      this.#dropSource();
    }
  }

  #readOpened(): Promise<void> {
    if (this.#promise === "unread") this.#promise = "read";
    if (this.#source?.open) this.#resolveOpened();
    if (!this.#left) this.#start().catch(() => {});
    return this.#opened.promise;
  }

  #resolveOpened(): void {
    this.#promise = "resolved";
    this.#opened.resolve();
  }

  /** Ends the subscription, even while the loop waits for an item. */
  #leave(): void {
    const mayHaveRun = this.#source !== undefined && !isUnsent(this.#source.items);
    if (this.#source?.open) this.#resolveOpened();
    const message = "The subscription was left before it had opened";
    this.#opened.reject(new RequestFailure(RequestFailureReason.CLOSED, message, { mayHaveRun }));
    this.#left = true;
    this.#interrupt?.();
    this.#dropSource();
  }

  #dropSource(): void {
    if (this.#source === undefined) return;
    this.#source.score.endCall();
    this.#source.items.return?.();
    this.#source = undefined;
  }

  #start(): Promise<IteratorResult<Item> | undefined> {
    return this.#first ??= this.#run().catch((error) => {
      this.#opened.reject(error);
      throw error;
    });
  }

  async #run(): Promise<IteratorResult<Item> | undefined> {
    const [balancer, call] = [this.#balancer, this.#prepare()];
    const picker = new Picker(balancer, balancer.beginCall(call.name), call.key);
    // Each attempt is tallied by itself. This covers the time between them.
    const endNested = call.parent && beginNestedCall(call.parent);
    let failure: unknown;
    this.#signal = call.signal;
    try {
      const first = await this.#find(call, picker);
      if (first !== undefined) this.#resolveOpened();
      return first;
    } catch (error) {
      balancer.counts.failures++;
      throw failure = error;
    } finally {
      balancer.endCall();
      endNested?.(false, failure);
    }
  }

  /** Tries peers until one gives a first result. It resolves to nothing if the subscriber has left. */
  async #find(
    call: FeedCall<Item>,
    picker: Picker,
  ): Promise<IteratorResult<Item> | undefined> {
    const balancer = this.#balancer;
    const { clock } = balancer.service.parts;
    while (balancer.lookup && !balancer.lookup.error && balancer.phase === "open" && !this.#left) {
      await this.#until(call, (resume) => balancer.wait(resume));
    }
    call.signal?.throwIfAborted();
    let next = balancer.phase === "closed" ? undefined : picker.pick(Eligibility.DOWN);
    let repeated = false;
    while (!this.#left) {
      if (next === undefined) throw balancer.unsent(call.name);
      const [member, began] = [next, clock.now()];
      try {
        const first = await this.#ask(call, picker, member);
        if (first !== undefined) return first;
        next = picker.pick(Eligibility.DOWN) ?? member;
        if (!this.#left) balancer.counts.retries++;
      } catch (error) {
        // A feed that fails for good after it has opened has opened all the same.
        if (this.#source?.open && !hasNotRun(error)) this.#resolveOpened();
        this.#dropSource();
        if (call.signal?.aborted || !(error instanceof RequestFailure) || isOwnLimit(error)) {
          throw error;
        }
        const kind = await this.#classify(call, picker, member, error);
        if (this.#left) return;
        // A health check has just judged the owner of a key, and needs no second opinion.
        if (!picker.keyed) picker.onFailure(member, error, kind, began);
        if (error.mayHaveRun || this.#promise === "resolved") throw error;
        if (!picker.movesOnAfter(kind)) throw error;
        // The owner of a key that has only lost a connection is still the owner, and is asked again.
        if (picker.keyed && member.health === "up" && !repeated) {
          repeated = picker.tried.delete(member);
        }
        next = picker.pick(Eligibility.DOWN);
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
    const { clock, timers, peers } = this.#balancer.service.parts;
    const began = clock.now();
    let over = false;
    const canMove = (): boolean =>
      !over && !picker.keyed && (!this.#source || isUnsent(this.#source.items));
    const watch = new SilenceWatch(timers, member, began, OVERDUE_MS, () => {
      if (!watch.silent || !canMove()) return;
      // A far peer looks silent too, so the subscription moves only if another answers meanwhile.
      picker.pick(Eligibility.EJECTED)?.check().then(({ found }) => {
        if (found !== "up" || member.health === "up" || !canMove()) return;
        this.#interrupt?.();
        this.#dropSource();
      });
    });
    const score = picker.stats.scoreOf(member);
    picker.tried.add(member);
    try {
      // On a connection that is open, the request leaves at once and can then no longer move. So
      // the peer must first show that it has not gone silent.
      const hasChoice = (): boolean =>
        !picker.keyed && picker.pick(Eligibility.EJECTED) !== undefined;
      if (peers.streams(member.peer, "outbound").length > 0 && hasChoice()) {
        score.beginCall();
        await this.#until(call, (resume) => void member.check().then(resume))
          .finally(() => score.endCall());
        if (this.#left || member.health !== "up" && hasChoice()) return;
      }
      const source: FeedSource<Item> = { items: call.open(member.peer), open: false, score };
      this.#source = source;
      score.beginCall();
      source.items.opened.then(() => {
        watch.stop();
        source.open = true;
        if (this.#promise === "read" && this.#source === source) this.#resolveOpened();
      }, () => {});
      const first = await source.items.next();
      if (this.#source !== source) return;
      picker.stats.onAnswer(member, began, clock.now());
      return first;
    } finally {
      over = true;
      watch.stop();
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

/** Whether a subscription's request has yet to be written, so that no handler can have seen it. */
function isUnsent(subscription: Subscription<unknown>): boolean {
  return Reflect.get(subscription, "unsent") === true;
}
