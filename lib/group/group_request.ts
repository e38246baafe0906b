import { tracedResolvers } from "../base/caller_stack.ts";
import { ConnectionType } from "../base/connection_type.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { Scope } from "../base/scope.ts";
import type { Timer } from "../base/timers.ts";
import { Call } from "../service/call.ts";
import type { Internals } from "../service/internals.ts";
import type { Captured, Lease } from "../service/kept_payloads.ts";
import type { Balancer } from "./balancer.ts";
import { type FailureKind, kindOf, mayBeLeaving } from "./failure_kind.ts";
import type { Member } from "./member.ts";
import { Eligibility, Picker } from "./picker.ts";
import type { Digest } from "./rendezvous.ts";
import { SilenceWatch } from "./silence_watch.ts";

/** A request that has not left after this long, or a quarter of its timeout, may move to another peer. */
const MAX_UNSENT_MS = 1_000;
/**
 * A call is hedged only while fewer peers than this may be running it. A call that blocks a peer's
 * thread makes that peer silent, and would otherwise go on to block every other.
 */
const MAX_RUNNING = 2;
const CANCELLED = new RequestFailure(
  RequestFailureReason.CLOSED,
  "The group no longer needs this attempt",
);

/** The request to one peer. Interceptors may send it any number of times. */
interface Attempt {
  readonly member: Member;
  readonly began: number;
  readonly controller: AbortController;
  readonly call: Call;
  silence?: SilenceWatch;
  unsentTimer?: Timer;
}

/** One call of a group, from its first attempt until its first answer or its last failure. */
export class GroupRequest {
  readonly outcome: PromiseWithResolvers<unknown> = tracedResolvers();
  readonly #service: Internals;
  readonly #balancer: Balancer;
  readonly #picker: Picker;
  readonly #call: Call;
  readonly #deadline: number;
  /** Later attempts start from timers, and still belong to the caller's trace. */
  readonly #scope = new Scope();
  readonly #attempts = new Set<Attempt>();
  readonly #unwatch: () => void;
  /** Set while the call waits for a peer or for a health check. */
  #stopWaiting: (() => void) | undefined;
  /** Unset once there is no room to keep it. */
  #payload: { value: unknown; captured: Captured } | undefined;
  #lease: Lease | undefined;
  #last: { readonly error: RequestFailure; readonly kind: FailureKind } | undefined;
  #mayHaveRun = false;
  /** Whether every peer that has failed the call was unreachable. Only then may it wait for one. */
  #allUnreachable = true;
  /** A call gets one hedged request from the budget, and is `refused` if the budget has none. */
  #paidHedge: "unused" | "used" | "refused" = "unused";
  /** Whether any attempt has been made. Each attempt is counted in the verb's metrics by itself. */
  #asked = false;
  #settled = false;

  constructor(balancer: Balancer, call: Call, key: Digest | undefined) {
    const { parts, caller } = this.#service = balancer.service;
    this.#balancer = balancer;
    this.#picker = new Picker(balancer, balancer.beginCall(call.verb.id), key);
    this.#call = call;
    this.#deadline = parts.clock.now() + call.timeoutMs;
    this.#unwatch = call.watch(caller.signals, (reason) => this.#reject(reason));
    caller.intercepted++;
  }

  start(value: unknown): void {
    const { caller } = this.#service;
    const member = this.#picker.pick(this.#lastResort);
    const captured = caller.capture(this.#call.verb, value, member?.peer ?? this.#call.peer);
    this.#payload = { value, captured };
    // A payload that cannot be encoded fails now, even if every peer is down.
    const first = member ?? (captured.encoded ? undefined : this.#picker.pick(Eligibility.DOWN));
    if (first !== undefined) this.#ask(first);
    if (captured.encoded !== undefined && !this.#settled) {
      const letGo = (): void => this.#payload = undefined;
      caller.kept.spare(this.#lease = caller.kept.take(captured, { onEvicted: letGo }));
      if (this.#lease === undefined) letGo();
    }
    if (first === undefined) this.#wait();
  }

  get #failFast(): boolean {
    return this.#call.failFast ?? this.#service.parts.settings.failFast;
  }

  /** A call that cannot wait for a peer to come up tries those that are down. */
  get #lastResort(): Eligibility {
    return this.#failFast || this.#balancer.phase === "draining"
      ? Eligibility.DOWN
      : Eligibility.DOUBTED;
  }

  /** Whether the call has lost its payload, its time or its service. */
  get #spent(): boolean {
    const { clock, local } = this.#service.parts;
    const stopping = local.phase === "closed" || local.stopping && !this.#call.nested;
    return stopping || this.#payload === undefined || clock.now() >= this.#deadline;
  }

  get #unsentMs(): number {
    return Math.max(1, Math.min(MAX_UNSENT_MS, this.#call.timeoutMs / 4));
  }

  #ask(member: Member): void {
    const { parts: { clock, timers }, caller } = this.#service;
    const [call, picker, began] = [this.#call, this.#picker, clock.now()];
    const controller = new AbortController();
    // A request with a parent is marked as nested, which keeps full nodes from a deadlock.
    const parent = call.parent && { timeLeftMs: Infinity, signal: call.parent };
    const own = new Call(call.verb, member.peer, {
      timeoutMs: Math.min(call.timeoutMs, Math.max(0, this.#deadline - began)),
      signal: controller.signal,
      connection: call.connection,
      headers: call.headers,
      // During a shutdown, a peer that is down gets the last dials that any request would give it.
      failFast: this.#failFast || member.health !== "down",
      parent,
    });
    own.nested = call.nested;
    const attempt: Attempt = { member, began, controller, call: own };
    if (!picker.keyed) {
      const overdueMs = picker.stats.latencies.slowMs ?? this.#unsentMs;
      attempt.silence = new SilenceWatch(timers, member, began, overdueMs, () => this.#hedge());
      attempt.unsentTimer = timers.at(began + this.#unsentMs, () => this.#offerMove(attempt));
    }
    // Those dials take time, so no other peer that is down is tried after this one.
    if (member.health === "down") this.#allUnreachable &&= this.#failFast;
    this.#attempts.add(attempt);
    this.#asked = true;
    picker.tried.add(member);
    picker.stats.scoreOf(member).inFlight++;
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

  /** Sends an overdue idempotent request to one more peer. That is free if all its peers are silent. */
  #hedge(): void {
    if (!this.#call.verb.idempotent || this.#spent) return;
    const attempts = [...this.#attempts];
    if (attempts.filter(mayBeRunning).length >= MAX_RUNNING) return;
    const free = attempts.every(({ silence }) => silence!.silent);
    if (!free && this.#paidHedge !== "unused") return;
    const member = this.#picker.pick(free ? Eligibility.EJECTED : Eligibility.GOOD);
    if (member === undefined) return;
    if (!free) this.#paidHedge = this.#picker.stats.trySpend() ? "used" : "refused";
    const allowed = free || this.#paidHedge === "used";
    this.#balancer.counts[allowed ? "secondRequests" : "overBudget"]++;
    if (allowed) this.#ask(member);
  }

  /**
   * Moves a request that has not left, once another peer has answered a health check on the request's
   * connection. To move sooner would start another dial, which may take as long as the first.
   */
  #offerMove(attempt: Attempt, checked: Set<Member> = new Set()): void {
    const { timers } = this.#service.parts;
    const [picker, { verb, connection }] = [this.#picker, this.#call];
    if (mayBeRunning(attempt) || this.#spent) return;
    attempt.unsentTimer = timers.after(this.#unsentMs, () => this.#offerMove(attempt, checked));
    const usual = verb.priority === "urgent" ? ConnectionType.URGENT : ConnectionType.SMALL;
    // Two are asked at a time, since one of them may be silent too.
    for (let i = 0; i < 2 && isUnsent(attempt); i++) {
      const other = picker.pick(Eligibility.GOOD, new Set([...picker.tried, ...checked]));
      if (other === undefined) return checked.clear();
      checked.add(other);
      other.check(connection ?? usual).then(({ found }) => {
        if (found !== "up" || picker.tried.has(other) || !isUnsent(attempt) || this.#spent) return;
        if (!this.#release(attempt, false)) return;
        attempt.controller.abort(CANCELLED);
        if (this.#attempts.size > 0) return;
        this.#balancer.counts.retries++;
        this.#ask(other);
      });
    }
  }

  #onReply(attempt: Attempt, reply: unknown): void {
    const [now, { stats }] = [this.#service.parts.clock.now(), this.#picker];
    const [oldest] = this.#attempts;
    if (!this.#release(attempt, true)) return;
    stats.onAnswer(attempt.member, attempt.began, now);
    // The wait for the first peer counts, or else each hedged request would make the next sooner.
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
    // A call that a peer has already answered does not go on to those that are down.
    const accept = this.#allUnreachable ? this.#lastResort : Eligibility.DOUBTED;
    const member = this.#spent ? undefined : this.#picker.pick(accept);
    if (member === undefined) this.#wait();
    else if (!this.#last || this.#picker.allowRetry(this.#last.kind)) this.#ask(member);
    else this.#fail(this.#last.error);
  }

  /** With no peer left to ask, waits for one to come up, as a request to one peer would. */
  #wait(): void {
    const [balancer, picker] = [this.#balancer, this.#picker];
    if (!this.#mayWait) {
      const last = balancer.phase === "closed" && this.#allUnreachable ? undefined : this.#last;
      return this.#fail(last?.error ?? balancer.unsent(this.#call.verb.name, !this.#payload));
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
    if (!this.#allUnreachable || phase === "closed" || this.#spent) return false;
    if (lookup) return !(lookup.error && this.#lastResort === Eligibility.DOWN);
    if (phase === "draining") return false;
    // Even with `failFast`, a keyed call waits to learn whether its owner is down.
    const inDoubt = [...this.#picker.tried].some(({ health }) => health === "doubted");
    return members.size > 0 && (!this.#failFast || this.#picker.keyed && inDoubt);
  }

  /** Calls `then` once the event that `listen` subscribes to has come, or the deadline has. */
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

  /** Ends the group's interest in an attempt. Returns false if that has ended already. */
  #release(attempt: Attempt, answered: boolean): boolean {
    if (!this.#attempts.delete(attempt)) return false;
    const [{ clock, timers }, { stats }] = [this.#service.parts, this.#picker];
    attempt.silence?.stop();
    timers.cancel(attempt.unsentTimer);
    stats.scoreOf(attempt.member).inFlight--;
    stats.measure(attempt.member, attempt.began, clock.now(), answered);
    return true;
  }

  /** Rejects with the last attempt's failure, which does not know whether the others have run. */
  #fail(error: RequestFailure): void {
    this.#reject(this.#mayHaveRun ? Object.assign(error, { mayHaveRun: true }) : error);
  }

  #reject(error: unknown): void {
    if (this.#settled) return;
    this.#balancer.counts.failures++;
    if (!this.#asked) this.#call.countUnsent(this.#service.parts, this.#deadline, error);
    this.#end();
    this.outcome.reject(error);
  }

  #end(): void {
    const { caller, parts } = this.#service;
    this.#settled = true;
    this.#unwatch();
    this.#stopWaiting?.();
    caller.kept.end(this.#lease);
    caller.intercepted--;
    parts.progress.notify();
    for (const attempt of this.#attempts) {
      this.#release(attempt, false);
      attempt.controller.abort(CANCELLED);
    }
    this.#balancer.endCall();
  }
}

/** Whether an attempt has passed its interceptors, and still waits in this node's queue. */
function isUnsent(attempt: Attempt): boolean {
  return attempt.call.attempt !== undefined && !mayBeRunning(attempt);
}

/** Whether an attempt has left this node, so that its peer may be running it. */
function mayBeRunning({ call }: Attempt): boolean {
  return call.liveAttempts.some(({ mayHaveRun }) => mayHaveRun);
}
