// What must hold in any run. The nodes report to it, and it throws nothing: it keeps the violations.

import type { ConnectionType, MessagingService, RequestFailure } from "../../mod.ts";
import { sum } from "../support/cluster.ts";
import { defineVerbs, type Mishap, type Parcel, type VerbName } from "./parcel.ts";

/** A message, as a scenario plans it. */
export interface Plan {
  verb: VerbName;
  how: "request" | "callback" | "write" | "fanOut" | "group";
  size: number;
  replySize: number;
  timeoutMs: number;
  /** How long its handler waits, and how much processor time it takes. */
  handlerMs: number;
  processorMs: number;
  connection?: ConnectionType;
  failFast?: boolean;
  abortAfterMs?: number;
  /** How long an interceptor holds it, if its sender has one. */
  waitMs?: number;
  mishap?: Mishap;
}

/** A message, and what became of it. */
export interface Sent extends Plan {
  serial: number;
  /** The sender's process, and the address that it gave. */
  from: string;
  to: string;
  sentAt: number;
  runs: number;
  /** Whether the sender has queued it, if it is one-way. */
  accepted?: boolean;
  outcomes: string[];
  settledAt?: number;
  failure?: RequestFailure;
  /** Set if it allows hints: how many it has had. */
  hints?: number;
}

export class Model {
  readonly sent: Sent[] = [];
  readonly violations: string[] = [];
  /** All that happened, to compare two runs of one seed. */
  readonly log: string[] = [];
  readonly verbs = defineVerbs((serial) => this.sent[serial]?.mishap);
  /** The nodes behind each address that is not a node's own. */
  readonly fronts = new Map<string, readonly string[]>();
  /** How often each thing of note has happened, to show that the runs reach it. */
  readonly seen: Record<string, number> = {};
  readonly #now: () => number;
  readonly #lastRun = new Map<string, number>();

  constructor(now: () => number) {
    this.#now = now;
  }

  note(text: string) {
    this.log.push(`${Math.round(this.#now() * 10) / 10} ${text}`);
  }

  count(what: string) {
    this.seen[what] = (this.seen[what] ?? 0) + 1;
  }

  expect(condition: unknown, violation: string) {
    if (condition) return;
    this.violations.push(violation);
    this.note(`VIOLATION: ${violation}`);
  }

  /** A handler runs. `epoch` counts the connections that its node has accepted from the sender. */
  onRun(parcel: Parcel, at: string, epoch: string, timeLeftMs: number) {
    const { serial } = parcel;
    const sent = this.sent[serial];
    if (parcel.damaged || sent?.size !== parcel.size) {
      return this.expect(false, `a damaged message reached a handler on ${at}`);
    }
    const { from, to, verb, how, connection, mishap } = sent;
    const repeatable = how === "group" && verb === "idempotent";
    this.note(`${serial} runs on ${at}`);
    this.expect(++sent.runs === 1 || repeatable, `message ${serial} was delivered twice`);
    this.expect(
      (this.fronts.get(to) ?? [to]).includes(at),
      `message ${serial} was delivered to ${at}`,
    );
    this.expect(timeLeftMs > 0, `message ${serial} ran after its deadline`);
    this.expect(
      !["encode", "decode", "short"].includes(mishap!),
      `message ${serial} ran though its codec failed`,
    );
    const waits = verb === "staged" || sent.waitMs !== undefined;
    if (waits || connection === undefined || how === "write" || how === "group" || !epoch) return;
    const key = `${from} ${to} ${connection} ${epoch}`;
    this.expect(
      serial > (this.#lastRun.get(key) ?? -1),
      `message ${serial} was overtaken on ${key}`,
    );
    this.#lastRun.set(key, serial);
  }

  onReply({ serial, runs, mishap, replySize }: Sent, reply: Parcel) {
    this.expect(
      !reply.damaged && reply.serial === serial && reply.size === replySize,
      `request ${serial} got a wrong reply`,
    );
    this.expect(
      runs > 0 && (mishap === undefined || mishap === "decline"),
      `request ${serial} got a reply that no handler sent`,
    );
  }

  /** `now` is the caller's time. A caller that is `held` has just been frozen or busy, and may be late. */
  onOutcome(sent: Sent, now: number, held: boolean, failure?: RequestFailure) {
    const { serial, outcomes, sentAt, timeoutMs, mishap, runs } = sent;
    const outcome = failure ? failure.reason ?? failure.name : "OK";
    const remote = failure?.remote;
    const late = now - sentAt - timeoutMs;
    Object.assign(sent, { failure, settledAt: now });
    this.note(`${serial} ${outcome} ${failure?.mayHaveRun ?? ""} ${failure?.message ?? ""}`);
    this.count(outcome === "OVERLOADED" && remote ? "refused" : outcome);
    this.expect(outcomes.push(outcome) === 1, `request ${serial} settled twice`);
    this.expect(late < 1e-6 || held, `request ${serial} settled ${late} ms after its deadline`);
    this.expect(outcome !== "TIMEOUT" || late > -1e-6, `request ${serial} expired early`);
    this.expect(
      outcome !== "UNKNOWN" || mishap === "handler" || runs === 0 && remote,
      `request ${serial} failed, and its handler did not throw`,
    );
    this.expect(
      outcome !== "SERIALIZATION" || remote || mishap === "encode" || runs > 0,
      `request ${serial} failed to encode`,
    );
    this.expect(outcome !== "UNKNOWN_VERB", `request ${serial} found no handler`);
    this.expect(
      outcome !== "OVERLOADED" || sent.how === "group" || failure!.mayHaveRun === false,
      `request ${serial} was refused, and may have run`,
    );
  }

  onHint(parcel: Parcel, to: string) {
    const sent = this.sent[parcel.serial];
    if (
      parcel.damaged || sent?.size !== parcel.size || sent.to !== to || sent.hints === undefined
    ) {
      return this.expect(false, `a hint for ${to} is not a write that was sent to it`);
    }
    this.expect(++sent.hints === 1, `write ${parcel.serial} was hinted twice`);
  }

  /** Once nothing more can run. */
  checkEndings() {
    for (const { serial, verb, accepted, outcomes, failure, runs, hints } of this.sent) {
      const unrun = failure?.mayHaveRun === false || accepted === false;
      this.expect(verb === "oneWay" || outcomes.length === 1, `request ${serial} never settled`);
      this.expect(!unrun || runs === 0, `message ${serial} ran, though it was said not to`);
      const lost = ["TIMEOUT", "CLOSED", "OVERLOADED", "NODE_DOWN"].includes(outcomes[0]);
      this.expect(!lost || hints !== 0, `write ${serial} was lost, and not hinted`);
    }
  }

  /** At any moment. Replies have reserves of their own, and budgets where they are not dialled back. */
  checkBudgets(
    node: MessagingService,
    limits: { connectionBytes: number; endpointBytes: number; globalBytes: number },
    duplex: boolean,
  ) {
    const { inbound, outbound } = node.metrics();
    for (
      const [rows, reserves, budgets] of [[inbound, 2, 4], [
        outbound,
        duplex ? 2 : 1,
        duplex ? 6 : 3,
      ]] as const
    ) {
      this.expect(
        sum(rows.map((row) => row.usingReserveBytes)) <= reserves * limits.globalBytes,
        "the global reserve is overdrawn",
      );
      for (const { usingBytes, usingReserveBytes } of rows) {
        this.expect(
          usingReserveBytes <= reserves * limits.endpointBytes,
          "a peer's reserve is overdrawn",
        );
        this.expect(
          usingBytes - usingReserveBytes <= budgets * limits.connectionBytes,
          "a connection's budget is overdrawn",
        );
      }
    }
  }

  /** At a quiet point, given how many of the model's messages the node has tried to send. */
  checkCounters(node: MessagingService, expected: number, forgetful: boolean) {
    const { sent, dropped, outbound } = node.metrics();
    const drops = sum(
      dropped.filter((row) => row.direction === "outbound").map((row) => row.count),
    );
    const inRows = sum(
      outbound.flatMap((row) =>
        Object.values(row.connections).map((lane) => lane.completed + lane.dropped)
      ),
    );
    this.expect(
      forgetful || inRows === sent + drops,
      `${node.metrics().address} counts ${inRows} by connection and ${sent + drops} in all`,
    );
    // Probes and failure replies come on top.
    this.expect(
      sent + drops >= expected,
      `${node.metrics().address} lost count of ${expected - sent - drops} messages`,
    );
  }
}
