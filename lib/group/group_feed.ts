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

/**
 * If a subscription has not opened after this long and its peer has sent nothing, the peer gets a
 * health check. The peer then has the same time again to answer the check.
 */
const OVERDUE_MS = 500;

/** The checked arguments of a group's subscription. */
export interface FeedCall<Item> {
  readonly name: string;
  readonly signal: AbortSignal | undefined;
  /** The signal of the handler that subscribes, if the option `parent` was given. */
  readonly parent: AbortSignal | undefined;
  readonly key: Digest | undefined;
  /** Subscribes to the feed at one peer. */
  open(peer: Endpoint): Subscription<Item>;
}

/** The subscription to the peer that is currently being tried or used. */
interface FeedSource<Item> {
  readonly items: Subscription<Item>;
  /** The peer's score for this feed, in which the subscription is counted as in flight. */
  readonly score: PeerScore;
  /** Whether `items.opened` has resolved. */
  open: boolean;
}

/**
 * One subscription of a group. It tries one peer after another until a peer delivers a first
 * result, which is an item or the end of the feed. It then passes on that peer's items.
 */
export class GroupFeed<Item> {
  readonly #balancer: Balancer;
  /**
   * Checks the arguments. It runs only when the subscription starts, so that every error is thrown
   * by the application's `for await` loop.
   */
  readonly #prepare: () => FeedCall<Item>;
  readonly #trace = generatorTracer();
  readonly #opened = Promise.withResolvers<void>();
  /**
   * Set once the subscription has started. It resolves to the feed's first result, or to
   * `undefined` if the application has left before that.
   */
  #first: Promise<IteratorResult<Item> | undefined> | undefined;
  #signal: AbortSignal | undefined;
  #source: FeedSource<Item> | undefined;
  /**
   * Whether the application has read the `opened` property, and whether that promise has resolved.
   * Once the promise has resolved, the application relies on the current peer, so no other peer is
   * tried.
   */
  #openedState: "unread" | "read" | "resolved" = "unread";
  /** Ends the current wait for a peer or for a health check. */
  #interrupt: (() => void) | undefined;
  /** Whether the application has ended the subscription, for example by leaving its loop. */
  #left = false;

  constructor(balancer: Balancer, prepare: () => FeedCall<Item>) {
    this.#balancer = balancer;
    this.#prepare = prepare;
    // A program that never reads `opened` gets the error from its loop, so this rejection must not
    // be reported as unhandled.
    this.#opened.promise.catch(() => {});
  }

  /** Makes the object that the application iterates over. */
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
    if (this.#openedState === "unread") this.#openedState = "read";
    if (this.#source?.open) this.#resolveOpened();
    if (!this.#left) this.#start().catch(() => {});
    return this.#opened.promise;
  }

  #resolveOpened(): void {
    this.#openedState = "resolved";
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
    // The parent is the handler that subscribes. The library counts a handler's calls that are
    // pending or may have run, since `RequestFailure.forwarded` may report `mayHaveRun: false` only
    // if there are none. Each attempt is counted separately, and `beginNestedCall` keeps this call
    // counted between attempts.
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

  /** Tries peers until one gives a first result. Returns `undefined` if the application leaves. */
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
      if (next === undefined) throw balancer.noPeerFailure(call.name);
      const [member, began] = [next, clock.now()];
      try {
        const first = await this.#subscribeAt(call, picker, member);
        if (first !== undefined) return first;
        next = picker.pick(Eligibility.DOWN) ?? member;
        if (!this.#left) balancer.counts.retries++;
      } catch (error) {
        // The feed did open, and this failure will not be retried. So `opened` resolves, and only
        // the loop throws.
        if (this.#source?.open && !hasNotRun(error)) this.#resolveOpened();
        this.#dropSource();
        if (call.signal?.aborted || !(error instanceof RequestFailure) || isOwnLimit(error)) {
          throw error;
        }
        const kind = await this.#classify(call, picker, member, error);
        if (this.#left) return;
        // For a keyed call, which is one with a routing key, `#classify` has already updated the
        // peer's health where that was needed.
        if (!picker.keyed) picker.onFailure(member, error, kind, began);
        if (error.mayHaveRun || this.#openedState === "resolved") throw error;
        if (!picker.movesOnAfter(kind)) throw error;
        // If the peer that owns the key is still up, only a connection was lost. So that peer is
        // tried once more.
        if (picker.keyed && member.health === "up" && !repeated) {
          repeated = picker.tried.delete(member);
        }
        next = picker.pick(Eligibility.DOWN);
        if (next === undefined || !picker.allowRetry(kind)) throw error;
      }
    }
  }

  /**
   * Subscribes at one peer, and returns the first result. Returns `undefined` if the attempt was
   * given up, because the peer is silent (it does not even answer a health check) and another can
   * be tried, or because the application has left.
   */
  async #subscribeAt(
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
      // A healthy peer with a long round-trip time also looks silent. So the subscription moves
      // only if another peer answers a health check while this one still has not.
      picker.pick(Eligibility.EJECTED)?.check().then(({ found }) => {
        if (found !== "up" || member.health === "up" || !canMove()) return;
        this.#interrupt?.();
        this.#dropSource();
      });
    });
    const score = picker.stats.scoreOf(member);
    picker.tried.add(member);
    try {
      // On a connection that is already open, the subscription is sent at once, and after that it
      // cannot move to another peer. So if a connection for streams or feeds is open and there is
      // another peer, check the health of the chosen peer before subscribing.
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
        if (this.#openedState === "read" && this.#source === source) this.#resolveOpened();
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

  /**
   * Classifies a failure. It first waits for a health check if the failure alone does not show
   * whether the peer is down or shutting down.
   */
  async #classify(
    call: FeedCall<Item>,
    picker: Picker,
    member: Member,
    error: RequestFailure,
  ): Promise<FailureKind> {
    // A subscription has no deadline, so a timeout means that a dial or a heartbeat has timed out.
    const kind = kindOf(error) === "timeout" ? "unreachable" : kindOf(error);
    const ownerSuspect = picker.keyed && kind === "unreachable" && !error.mayHaveRun;
    if (!mayBeLeaving(error) && !ownerSuspect || this.#balancer.phase !== "open") return kind;
    await this.#until(call, (resume) => void member.check().then(resume));
    // The subscription has failed to reach the key's owner. If the health check has had no answer
    // either, the owner is taken to be down.
    if (
      ownerSuspect && !member.receivedSince(this.#balancer.service.parts.clock.now() - OVERDUE_MS)
    ) {
      if (!this.#left) member.onDown(error.cause ?? error);
    }
    return member.health === "down" ? "unreachable" : kind;
  }

  /**
   * Waits until `listen` calls `resume`, the application leaves, or the signal aborts. `listen` may
   * return a function that removes its listener.
   */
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

/**
 * Whether this node's own `limits.maxFeeds` caused the failure, so that no other peer would help.
 */
function isOwnLimit({ remote, reason }: RequestFailure): boolean {
  return !remote && reason === RequestFailureReason.OVERLOADED;
}

/** Whether a subscription's request has not been sent yet, so that no handler can have seen it. */
function isUnsent(subscription: Subscription<unknown>): boolean {
  return Reflect.get(subscription, "unsent") === true;
}
