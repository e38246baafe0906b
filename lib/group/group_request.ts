import { tracedResolvers } from "../base/caller_stack.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { Scope } from "../base/scope.ts";
import type { Timer } from "../base/timers.ts";
import { failure } from "../node/pending.ts";
import { Call } from "../service/call.ts";
import type { Internals } from "../service/internals.ts";
import type { Captured, Lease } from "../service/kept_payloads.ts";
import type { Balancer } from "./balancer.ts";
import type { Latencies } from "./latencies.ts";
import type { Member } from "./member.ts";

const { CLOSED, NODE_DOWN, TIMEOUT } = RequestFailureReason;

/** A request that has not left after this long, or a quarter of its time, goes to another peer. */
const MAX_UNSENT_MS = 1_000;
/** A call that has reached no peer tries again at each `peerUp`, and after waits that double. */
const MIN_ROUND_MS = 20;
const MAX_ROUND_MS = 500;
const CANCELLED = new RequestFailure(CLOSED, "The group no longer needs this attempt");

/** The request to one peer. Interceptors may send it any number of times. */
interface Attempt {
  readonly member: Member;
  readonly began: number;
  readonly controller: AbortController;
  readonly call: Call;
  readonly timers: Timer[];
}

/** One call of a group, from its first attempt until its first answer or its last failure. */
export class GroupRequest {
  readonly outcome: PromiseWithResolvers<unknown> = tracedResolvers();
  readonly #service: Internals;
  readonly #balancer: Balancer;
  readonly #latencies: Latencies;
  readonly #call: Call;
  readonly #deadline: number;
  /** Later attempts start from timers, and still belong to the caller's trace. */
  readonly #scope = new Scope();
  readonly #attempts = new Set<Attempt>();
  readonly #tried = new Set<Member>();
  readonly #unwatch: () => void;
  #stopWaiting: (() => void) | undefined;
  #roundMs = MIN_ROUND_MS;
  /** Unset once there is no room to keep it. */
  #payload: { value: unknown; captured: Captured } | undefined;
  #lease: Lease | undefined;
  #last: RequestFailure | undefined;
  #mayHaveRun = false;
  /** Whether every peer that has failed it was down or leaving. */
  #allAbsent = true;

  constructor(service: Internals, balancer: Balancer, latencies: Latencies, call: Call) {
    this.#service = service;
    this.#balancer = balancer;
    this.#latencies = latencies;
    this.#call = call;
    this.#deadline = service.parts.clock.now() + call.timeoutMs;
    this.#unwatch = call.watch(service.caller.signals, (reason) => this.#reject(reason));
  }

  start(value: unknown): void {
    const { caller } = this.#service;
    const member = this.#balancer.pick(this.#tried, "requests", true);
    const captured = caller.capture(this.#call.verb, value, member?.peer ?? this.#call.peer);
    this.#payload = { value, captured };
    if (member !== undefined) this.#ask(member);
    if (captured.encoded !== undefined) {
      const letGo = (): void => this.#payload = undefined;
      caller.kept.spare(this.#lease = caller.kept.take(captured, { onEvicted: letGo }));
      if (this.#lease === undefined) letGo();
    }
    if (member === undefined) this.#wait();
  }

  #ask(member: Member): void {
    const { parts: { clock, timers }, caller } = this.#service;
    const [call, began] = [this.#call, clock.now()];
    const controller = new AbortController();
    // A request with a parent is marked as nested, which lets it through a circle of full nodes.
    const parent = call.parent && { timeLeftMs: Infinity, signal: call.parent };
    const own = new Call(call.verb, member.peer, {
      timeoutMs: Math.min(call.timeoutMs, Math.max(0, this.#deadline - began)),
      signal: controller.signal,
      connection: call.connection,
      headers: call.headers,
      failFast: true,
      parent,
    });
    own.nested = call.nested;
    const attempt: Attempt = { member, began, controller, call: own, timers: [] };
    const unsentMs = Math.min(MAX_UNSENT_MS, call.timeoutMs / 4);
    attempt.timers.push(timers.at(began + unsentMs, () => this.#moveIfUnsent(attempt)));
    if (call.verb.idempotent && this.#attempts.size === 0) {
      const slowMs = this.#latencies.slowMs ?? unsentMs;
      attempt.timers.push(timers.at(began + slowMs, () => this.#askSecond()));
    }
    this.#attempts.add(attempt);
    this.#tried.add(member);
    member.load.requests++;
    const { value, captured } = this.#payload!;
    this.#scope.run(() => caller.call(own, value, captured)).then(
      (reply) => this.#onReply(attempt, reply),
      (error) => this.#onFailure(attempt, error),
    );
  }

  /** The peer for a further attempt, if there can be one. */
  #another(lastResort: boolean): Member | undefined {
    return this.#spent ? undefined : this.#balancer.pick(this.#tried, "requests", lastResort);
  }

  /** Whether it has lost its payload, its time or its service. */
  get #spent(): boolean {
    const { clock, local } = this.#service.parts;
    const stopping = local.phase === "closed" || local.stopping && !this.#call.nested;
    return stopping || this.#payload === undefined || clock.now() >= this.#deadline;
  }

  #askSecond(): void {
    const member = this.#another(false);
    if (member && this.#balancer.allow("secondRequests", false)) this.#ask(member);
  }

  /** A peer that is silent shows as down only after seconds, but a request that has not left can move. */
  #moveIfUnsent(attempt: Attempt): void {
    const { call, member } = attempt;
    if (!call.attempt || call.liveAttempts.some(({ mayHaveRun }) => mayHaveRun)) return;
    if (this.#another(false) === undefined) return;
    const unsent = { verb: this.#call.verb, entry: member, mayHaveRun: false };
    attempt.controller.abort(CANCELLED);
    this.#onFailure(attempt, failure(unsent, NODE_DOWN, "it could not be sent"));
  }

  #onReply(attempt: Attempt, reply: unknown): void {
    const now = this.#service.parts.clock.now();
    const [oldest] = this.#attempts;
    if (!this.#release(attempt, true)) return;
    attempt.member.onAnswer();
    // The wait for the first peer counts, or else each second request would make the next sooner.
    this.#latencies.add(now - oldest.began);
    this.#end();
    this.outcome.resolve(reply);
  }

  #onFailure(attempt: Attempt, error: unknown): void {
    if (!this.#release(attempt, false)) return;
    if (!(error instanceof RequestFailure)) return this.#reject(error);
    const blame = this.#balancer.blame(attempt.member, this.#last = error, attempt.began);
    this.#mayHaveRun ||= error.mayHaveRun;
    this.#allAbsent &&= blame === "absence";
    if (this.#attempts.size > 0) return;
    const safe = !this.#mayHaveRun || this.#call.verb.idempotent;
    const expired = error.reason === TIMEOUT && !error.remote;
    if (safe && !expired && blame !== "message") this.#retry(blame === "absence");
    else this.#fail(error);
  }

  #retry(free: boolean): void {
    const member = this.#another(true);
    if (member === undefined) this.#wait();
    else if (!this.#last || this.#balancer.allow("retries", free)) this.#ask(member);
    else this.#fail(this.#last);
  }

  /** With no peer left to ask, waits for one to come up, as a request to one peer would. */
  #wait(): void {
    const { clock, settings } = this.#service.parts;
    const { waiting, members, lookup, closed } = this.#balancer;
    const { verb, failFast = settings.failFast } = this.#call;
    const hopeful = lookup ? !(failFast && lookup.error) : members.size > 0 && !failFast;
    if (!hopeful || !this.#allAbsent || closed || this.#spent) {
      const last = closed && this.#allAbsent ? undefined : this.#last;
      return this.#fail(last ?? this.#balancer.unsent(verb.name, !this.#payload));
    }
    const wake = (): void => {
      this.#stopWaiting!();
      this.#tried.clear();
      if (this.#balancer.closed) this.#wait();
      else this.#retry(true);
    };
    // Unlike the service's timers, this holds the process open.
    const cancel = clock.schedule(Math.min(this.#roundMs, this.#deadline - clock.now()), wake);
    this.#roundMs = Math.min(2 * this.#roundMs, MAX_ROUND_MS);
    waiting.add(wake);
    this.#stopWaiting = () => (this.#stopWaiting = undefined, waiting.delete(wake), cancel());
  }

  /** Returns false if the attempt has ended already. One with no answer shows only a least latency. */
  #release(attempt: Attempt, answered: boolean): boolean {
    if (!this.#attempts.delete(attempt)) return false;
    const { clock, timers } = this.#service.parts;
    const { member, began } = attempt;
    const [now, { calls }] = [clock.now(), this.#balancer.counts];
    for (const timer of attempt.timers) timers.cancel(timer);
    member.load.requests--;
    const slowness = this.#latencies.slowness(now - began);
    if (answered || slowness > member.slowness(now, calls)) member.measure(slowness, now, calls);
    return true;
  }

  /** The last attempt's failure does not know of the others. */
  #fail(error: RequestFailure): void {
    this.#reject(this.#mayHaveRun ? Object.assign(error, { mayHaveRun: true }) : error);
  }

  #reject(error: unknown): void {
    this.#balancer.counts.failures++;
    this.#end();
    this.outcome.reject(error);
  }

  #end(): void {
    this.#unwatch();
    this.#stopWaiting?.();
    this.#service.caller.kept.end(this.#lease);
    for (const attempt of this.#attempts) {
      this.#release(attempt, false);
      attempt.controller.abort(CANCELLED);
    }
  }
}
