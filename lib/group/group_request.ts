import { assertInvariant } from "../base/assert.ts";
import { tracedResolvers } from "../base/caller_stack.ts";
import { ConnectionType } from "../base/connection_type.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { Scope } from "../base/scope.ts";
import { Call } from "../service/call.ts";
import type { Internals } from "../service/internals.ts";
import type { Captured, Lease } from "../service/kept_payloads.ts";
import { type Attempt, isUnsent, mayBeRunning } from "./attempt.ts";
import type { Balancer } from "./balancer.ts";
import { type FailureKind, kindOf, mayBeLeaving } from "./failure_kind.ts";
import type { Member } from "./member.ts";
import { Eligibility, Picker } from "./picker.ts";
import type { Digest } from "./rendezvous.ts";
import { SilenceWatch } from "./silence_watch.ts";

/**
 * A request that is still in the send queue after this long may move to another peer. If a quarter
 * of the request's timeout is shorter, that applies instead.
 */
const MAX_UNSENT_MS = 1_000;
/**
 * A call is hedged only while fewer peers than this may be running it. A call that blocks a peer's
 * thread makes that peer look silent, because the peer cannot even answer a health check. Without
 * this limit, the call would be sent on to one peer after another, and would block them all.
 */
const MAX_RUNNING = 2;
const CANCELLED = new RequestFailure(
  RequestFailureReason.CLOSED,
  "The group no longer needs this attempt",
);

/**
 * One request of a group, from its first attempt until its first reply or its final failure. An
 * attempt is the request to one peer. There are further attempts when the request is retried after
 * a failure, or hedged: sent to a second peer as well, because the first is slow.
 */
export class GroupRequest {
  readonly outcome: PromiseWithResolvers<unknown> = tracedResolvers();
  readonly #service: Internals;
  readonly #balancer: Balancer;
  readonly #picker: Picker;
  readonly #call: Call;
  readonly #deadline: number;
  /** The caller's async context. Later attempts start from timers, and must stay in its trace. */
  readonly #scope = new Scope();
  readonly #attempts = new Set<Attempt>();
  readonly #unwatch: () => void;
  /** Set while the call waits for a peer or for a health check. */
  #stopWaiting: (() => void) | undefined;
  /**
   * The payload and its encoded copy, which further attempts send. The service limits the memory of
   * all such copies, and this is unset if that limit has evicted the copy or had no room for it.
   */
  #payload: { value: unknown; captured: Captured } | undefined;
  /** The encoded copy's share of that memory limit. */
  #lease: Lease | undefined;
  /** The most recent failure of an attempt. */
  #last: { readonly error: RequestFailure; readonly kind: FailureKind } | undefined;
  /** Whether the handler of any failed attempt may have run. */
  #mayHaveRun = false;
  /**
   * Whether every failure so far was an unreachable peer. Only then may the call wait for a peer.
   */
  #allUnreachable = true;
  /**
   * A call may charge at most one hedged request to the retry budget. The state is "used" once it
   * has done so, and "refused" if it has tried while the budget was empty.
   */
  #paidHedge: "unused" | "used" | "refused" = "unused";
  /**
   * Whether any attempt has been made. Each attempt counts itself in the verb's metrics, so the
   * call needs to be counted separately only if it fails without one.
   */
  #attempted = false;
  #settled = false;

  constructor(balancer: Balancer, call: Call, key: Digest | undefined) {
    const { parts, caller } = this.#service = balancer.service;
    this.#balancer = balancer;
    this.#picker = new Picker(balancer, balancer.beginCall(call.verb.id), key);
    this.#call = call;
    this.#deadline = parts.clock.now() + call.timeoutMs;
    this.#unwatch = call.watch(caller.signals, (reason) => this.#reject(reason));
    caller.interceptedCount++;
  }

  start(value: unknown): void {
    const { caller } = this.#service;
    const member = this.#picker.pick(this.#lastResort);
    const captured = caller.capture(this.#call.verb, value, member?.peer ?? this.#call.peer);
    // Encoding runs the application's codec, which may have aborted the call's signal.
    if (this.#settled) return;
    this.#payload = { value, captured };
    // If the payload cannot be encoded, the call should fail now and not wait for a peer. An
    // attempt reports that error, so one is made even if every peer is down.
    const first = member ?? (captured.encoded ? undefined : this.#picker.pick(Eligibility.DOWN));
    if (first !== undefined) this.#startAttempt(first);
    if (captured.encoded !== undefined && !this.#settled) {
      const dropPayload = (): void => this.#payload = undefined;
      caller.kept.markSent(this.#lease = caller.kept.take(captured, { onEvicted: dropPayload }));
      if (this.#lease === undefined) dropPayload();
    }
    if (first === undefined) this.#wait();
  }

  get #failFast(): boolean {
    return this.#call.failFast ?? this.#service.parts.settings.failFast;
  }

  /**
   * The least healthy kind of peer that the call accepts. A call that cannot wait for a peer to
   * come up also tries the peers that are down.
   */
  get #lastResort(): Eligibility {
    return this.#failFast || this.#balancer.phase === "draining"
      ? Eligibility.DOWN
      : Eligibility.SUSPECT;
  }

  /**
   * Whether no further attempt is possible, because the payload has been evicted, the deadline has
   * passed or the service has stopped.
   */
  get #exhausted(): boolean {
    const { clock, local } = this.#service.parts;
    const stopping = local.phase === "closed" || local.stopping && !this.#call.allowedInShutdown;
    return stopping || this.#payload === undefined || clock.now() >= this.#deadline;
  }

  /** How long an attempt may stay in the send queue before the request may move to another peer. */
  get #unsentMs(): number {
    return Math.max(1, Math.min(MAX_UNSENT_MS, this.#call.timeoutMs / 4));
  }

  /** Starts an attempt on `member`. */
  #startAttempt(member: Member): void {
    assertInvariant(
      this.#call.verb.idempotent || !this.#mayHaveRun && this.#attempts.size === 0,
      "a request that is not idempotent never runs twice",
    );
    const { parts: { clock, timers }, caller } = this.#service;
    const [call, picker, began] = [this.#call, this.#picker, clock.now()];
    const controller = new AbortController();
    // Pass on the parent, which is the handler that makes this call, so that the request is flagged
    // on the wire as a nested call. Overloaded nodes that call each other rely on that flag to
    // avoid a deadlock.
    const parent = call.parentSignal && { timeLeftMs: Infinity, signal: call.parentSignal };
    const own = new Call(call.verb, member.peer, {
      timeoutMs: Math.min(call.timeoutMs, Math.max(0, this.#deadline - began)),
      signal: controller.signal,
      connection: call.connection,
      headers: call.headers,
      // An attempt fails as soon as its peer is unreachable, so that another peer can be tried. The
      // exception is a peer that is known to be down and is tried during a shutdown: that attempt
      // waits while the shutdown makes its last tries to dial the peer, as a request without a
      // group would.
      failFast: this.#failFast || member.health !== "down",
      parent,
    });
    own.allowedInShutdown = call.allowedInShutdown;
    const attempt: Attempt = { member, began, controller, call: own };
    if (!picker.keyed) {
      const overdueMs = picker.stats.latencies.slowMs ?? this.#unsentMs;
      attempt.silence = new SilenceWatch(timers, member, began, overdueMs, () => this.#hedge());
      attempt.unsentTimer = timers.at(began + this.#unsentMs, () => this.#offerMove(attempt));
    }
    // Unless the call has `failFast`, an attempt on a peer that is down waits for dials, which
    // takes time. Clearing `#allUnreachable` keeps the call from trying a second such peer.
    if (member.health === "down") this.#allUnreachable &&= this.#failFast;
    this.#attempts.add(attempt);
    this.#attempted = true;
    picker.tried.add(member);
    picker.stats.scoreOf(member).beginCall();
    const { value, captured } = this.#payload!;
    try {
      this.#scope.run(() => caller.call(own, value, captured)).then(
        (reply) => this.#onReply(attempt, reply),
        (error) => this.#onFailure(attempt, error),
      );
    } catch (error) {
      this.#reject(error);
    }
  }

  /**
   * Sends an overdue idempotent request to one more peer. The hedged request is charged to the
   * retry budget, unless all the peers that have the request are silent, which means that they do
   * not even answer a health check.
   */
  #hedge(): void {
    if (!this.#call.verb.idempotent || this.#exhausted) return;
    const attempts = [...this.#attempts];
    if (attempts.filter(mayBeRunning).length >= MAX_RUNNING) return;
    const free = attempts.every(({ silence }) => silence!.silent);
    if (!free && this.#paidHedge !== "unused") return;
    const member = this.#picker.pick(free ? Eligibility.EJECTED : Eligibility.GOOD);
    if (member === undefined) return;
    if (!free) this.#paidHedge = this.#picker.stats.trySpend() ? "used" : "refused";
    const allowed = free || this.#paidHedge === "used";
    this.#balancer.counts[allowed ? "secondRequests" : "overBudget"]++;
    if (allowed) this.#startAttempt(member);
  }

  /**
   * Tries to move an attempt that is stuck in the send queue to another peer. That peer must first
   * answer a health check on the connection that the request would use. Moving without the check
   * could just start another dial that is as slow as the first. `checked` holds the peers already
   * checked.
   */
  #offerMove(attempt: Attempt, checked: Set<Member> = new Set()): void {
    const { timers } = this.#service.parts;
    const [picker, { verb, connection }] = [this.#picker, this.#call];
    if (mayBeRunning(attempt) || this.#exhausted) return;
    attempt.unsentTimer = timers.after(this.#unsentMs, () => this.#offerMove(attempt, checked));
    const usual = verb.priority === "urgent" ? ConnectionType.URGENT : ConnectionType.SMALL;
    // Check two peers at a time, since one of them may be unresponsive too.
    for (let i = 0; i < 2 && isUnsent(attempt); i++) {
      const other = picker.pick(Eligibility.GOOD, new Set([...picker.tried, ...checked]));
      if (other === undefined) return checked.clear();
      checked.add(other);
      other.check(connection ?? usual).then(({ found }) => {
        if (found !== "up" || picker.tried.has(other) || !isUnsent(attempt) || this.#exhausted) {
          return;
        }
        if (!this.#release(attempt, false)) return;
        attempt.controller.abort(CANCELLED);
        if (this.#attempts.size > 0) return;
        this.#balancer.counts.retries++;
        this.#startAttempt(other);
      });
    }
  }

  #onReply(attempt: Attempt, reply: unknown): void {
    const [now, { stats }] = [this.#service.parts.clock.now(), this.#picker];
    const [oldest] = this.#attempts;
    if (!this.#release(attempt, true)) return;
    stats.onAnswer(attempt.member, attempt.began, now);
    // Measure from the oldest attempt. Measuring only the winning hedged request would lower the
    // percentile that triggers hedging, so each hedge would make the next one come sooner.
    stats.latencies.add(now - oldest.began);
    this.#end();
    this.outcome.resolve(reply);
  }

  #onFailure(attempt: Attempt, error: unknown): void {
    if (!this.#release(attempt, false)) return;
    if (!(error instanceof RequestFailure)) return this.#reject(error);
    this.#mayHaveRun ||= error.mayHaveRun;
    if (!mayBeLeaving(error) || this.#attempts.size > 0) {
      return this.#afterFailure(attempt, error, kindOf(error));
    }
    this.#suspend((resume) => {
      let cancelled = false;
      attempt.member.check().then(() => cancelled || resume());
      return () => cancelled = true;
    }, () => {
      const leaving = attempt.member.health === "down";
      this.#afterFailure(attempt, error, leaving ? "unreachable" : "declined");
    });
  }

  #afterFailure({ member, began }: Attempt, error: RequestFailure, kind: FailureKind): void {
    this.#last = { error, kind };
    this.#allUnreachable &&= kind === "unreachable";
    this.#picker.onFailure(member, error, kind, began);
    if (this.#attempts.size > 0) return;
    const safe = !this.#mayHaveRun || this.#call.verb.idempotent;
    if (safe && this.#picker.movesOnAfter(kind)) this.#retry();
    else this.#fail(error);
  }

  #retry(): void {
    // Peers that are down are tried only if every failure so far was an unreachable peer.
    const accept = this.#allUnreachable ? this.#lastResort : Eligibility.SUSPECT;
    const member = this.#exhausted ? undefined : this.#picker.pick(accept);
    if (member === undefined) this.#wait();
    else if (!this.#last || this.#picker.allowRetry(this.#last.kind)) this.#startAttempt(member);
    else this.#fail(this.#last.error);
  }

  /**
   * Called when no peer is left to try. Waits for a peer to come up, as a request without a group
   * would, or fails the call if it may not wait.
   */
  #wait(): void {
    const [balancer, picker] = [this.#balancer, this.#picker];
    if (!this.#mayWait) {
      const last = balancer.phase === "closed" && this.#allUnreachable ? undefined : this.#last;
      return this.#fail(
        last?.error ?? balancer.noPeerFailure(this.#call.verb.name, !this.#payload),
      );
    }
    // A peer that has failed the call may have come back while another was being tried.
    if (picker.forgetRecovered()) return this.#retry();
    this.#suspend((resume) => balancer.wait(resume), () => {
      if (balancer.phase === "draining") picker.tried.clear();
      else picker.forgetRecovered();
      if (balancer.phase === "closed") this.#wait();
      else this.#retry();
    });
  }

  get #mayWait(): boolean {
    const { members, lookup, phase } = this.#balancer;
    if (!this.#allUnreachable || phase === "closed" || this.#exhausted) return false;
    if (lookup) return !(lookup.error && this.#lastResort === Eligibility.DOWN);
    if (phase === "draining") return false;
    // A call with a routing key moves to the next peer only once the key's owner is known to be
    // down. So while the owner is only suspect, the call waits, even with `failFast`.
    const anySuspect = [...this.#picker.tried].some(({ health }) => health === "suspect");
    return members.size > 0 && (!this.#failFast || this.#picker.keyed && anySuspect);
  }

  /**
   * Calls `then` when `listen` calls `resume`, or at the deadline if that is sooner. `listen`
   * returns a function that removes its listener.
   */
  #suspend(listen: (resume: () => void) => () => void, then: () => void): void {
    const { timers } = this.#service.parts;
    const resume = (): void => {
      this.#stopWaiting!();
      then();
    };
    const [timer, unlisten] = [timers.at(this.#deadline, resume), listen(resume)];
    this.#stopWaiting = (): void => {
      this.#stopWaiting = undefined;
      timers.cancel(timer);
      unlisten();
    };
  }

  /**
   * Stops tracking an attempt, and records its duration. Returns false if the attempt had already
   * been released.
   */
  #release(attempt: Attempt, answered: boolean): boolean {
    if (!this.#attempts.delete(attempt)) return false;
    const [{ clock, timers }, { stats }] = [this.#service.parts, this.#picker];
    attempt.silence?.stop();
    timers.cancel(attempt.unsentTimer);
    stats.scoreOf(attempt.member).endCall();
    stats.measure(attempt.member, attempt.began, clock.now(), answered);
    return true;
  }

  /** Rejects with the last attempt's failure, with `mayHaveRun` set if any attempt may have run. */
  #fail(error: RequestFailure): void {
    this.#reject(this.#mayHaveRun ? Object.assign(error, { mayHaveRun: true }) : error);
  }

  #reject(error: unknown): void {
    if (this.#settled) return;
    this.#balancer.counts.failures++;
    if (!this.#attempted) this.#call.countUnsent(this.#service.parts, this.#deadline, error);
    this.#end();
    this.outcome.reject(error);
  }

  #end(): void {
    assertInvariant(!this.#settled, "a group's request ends exactly once");
    const { caller, parts } = this.#service;
    this.#settled = true;
    this.#unwatch();
    this.#stopWaiting?.();
    caller.kept.end(this.#lease);
    caller.interceptedCount--;
    parts.progress.notify();
    for (const attempt of this.#attempts) {
      this.#release(attempt, false);
      attempt.controller.abort(CANCELLED);
    }
    this.#balancer.endCall();
  }
}
