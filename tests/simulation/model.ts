// What must hold in any run. The nodes report to it, and it throws nothing: it keeps the violations.

import { Buffer } from "node:buffer";
import { type Codec, defineVerb, type MessagingService, type RequestFailure } from "../../mod.ts";
import { sum } from "../support/cluster.ts";

/** How a message is meant to go wrong. */
export const FAULTS = ["encode", "decode", "short", "handler", "silence"] as const;

export interface Parcel {
  serial: number;
  size: number;
  /** Set by the decoder if the bytes are not those that the serial number stands for. */
  damaged?: boolean;
}

export interface Sent {
  /** The sender's process, the receiver's address and the connection. */
  lane: string;
  to: string;
  size: number;
  sentAt: number;
  timeoutMs: number;
  handlerMs: number;
  fault?: typeof FAULTS[number];
  /** Whether it waits for no stage and no other message to be decoded. */
  ordered: boolean;
  oneWay: boolean;
  runs: number;
  outcomes: string[];
  /** Whether its failure said that it never runs. */
  unrun?: boolean;
  /** Set if it allows hints: how many it has had. */
  hints?: number;
}

const FILLER = Uint8Array.from(
  { length: 400_000 },
  (_, i) => i & 4096 ? i % 7 : Math.imul(i, 0x9e3779b1) >>> 24,
);
export const fillerOf = ({ serial, size }: Parcel) =>
  FILLER.subarray(serial % 9973, serial % 9973 + size);

export class Model {
  readonly sent: Sent[] = [];
  readonly violations: string[] = [];
  /** All that happened, to compare two runs of one seed. */
  readonly log: string[] = [];
  readonly verbs;
  readonly #lastRun = new Map<string, number>();

  constructor() {
    const [request, response] = [this.#codec(true), this.#codec(false)];
    this.verbs = {
      plain: defineVerb({ id: 1000, name: "PLAIN", request, response }),
      urgent: defineVerb({ id: 1001, name: "URGENT", request, response, priority: "urgent" }),
      staged: defineVerb({
        id: 1002,
        name: "STAGED",
        request,
        response,
        stage: "narrow",
        responseId: 1003,
      }),
      oneWay: defineVerb({ id: 1004, name: "ONE_WAY", request }),
    };
  }

  expect(condition: unknown, violation: string) {
    if (!condition) this.violations.push(violation);
  }

  /** A handler runs. `epoch` counts the connections that its node has accepted from the sender. */
  onRun(parcel: Parcel, at: string, epoch: string, timeLeftMs: number) {
    const { serial } = parcel;
    const sent = this.sent[serial];
    if (parcel.damaged || sent?.size !== parcel.size) {
      return this.expect(false, `a damaged message reached a handler on ${at}`);
    }
    this.expect(++sent.runs === 1, `message ${serial} was delivered twice`);
    this.expect(at === sent.to, `message ${serial} was delivered to ${at}`);
    this.expect(timeLeftMs > 0, `message ${serial} ran after its deadline`);
    this.expect(
      !["encode", "decode", "short"].includes(sent.fault!),
      `message ${serial} ran though its codec failed`,
    );
    if (!sent.ordered || epoch === "") return;
    const key = `${sent.lane} ${epoch}`;
    this.expect(
      serial > (this.#lastRun.get(key) ?? -1),
      `message ${serial} was overtaken on ${key}`,
    );
    this.#lastRun.set(key, serial);
  }

  onReply(serial: number, reply: Parcel, now: number) {
    const { runs, fault, size } = this.sent[serial];
    this.expect(
      !reply.damaged && reply.serial === serial && reply.size === size,
      `request ${serial} got a wrong reply`,
    );
    this.expect(
      runs === 1 && fault === undefined,
      `request ${serial} got a reply that no handler sent`,
    );
    this.onOutcome(serial, "OK", now);
  }

  onOutcome(serial: number, outcome: string, now: number, failure?: RequestFailure) {
    const remote = failure?.remote;
    this.sent[serial].unrun = failure?.mayHaveRun === false;
    const { outcomes, sentAt, timeoutMs, fault, runs } = this.sent[serial];
    const late = now - sentAt - timeoutMs;
    this.log.push(`${now} ${serial} ${outcome}`);
    this.expect(outcomes.push(outcome) === 1, `request ${serial} settled twice`);
    this.expect(late < 1e-6, `request ${serial} settled ${late} ms after its deadline`);
    this.expect(outcome !== "TIMEOUT" || late > -1e-6, `request ${serial} expired early`);
    this.expect(
      outcome !== "UNKNOWN" || fault === "handler" || runs === 0 && remote,
      `request ${serial} failed, and its handler did not throw`,
    );
    this.expect(
      outcome !== "SERIALIZATION" || remote || fault === "encode" || runs === 1,
      `request ${serial} failed to encode`,
    );
    this.expect(outcome !== "UNKNOWN_VERB", `request ${serial} found no handler`);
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
    for (const [serial, { oneWay, outcomes, unrun, runs, hints }] of this.sent.entries()) {
      this.expect(oneWay || outcomes.length === 1, `request ${serial} never settled`);
      this.expect(!unrun || runs === 0, `request ${serial} ran, though mayHaveRun was false`);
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

  #codec(isRequest: boolean): Codec<Parcel> {
    const faultOf = (serial: number) => isRequest ? this.sent[serial]?.fault : undefined;
    return {
      encode(parcel, out) {
        out.writeInt(parcel.serial);
        // Some payloads differ by version, as Cassandra's do.
        out.writeByte(parcel.serial % 5 === 0 && parcel.size < 70_000 ? out.version : 0);
        out.writeBytes(fillerOf(parcel));
        if (faultOf(parcel.serial) === "encode") throw new Error("planned");
      },
      decode(input) {
        const serial = input.readInt();
        const wrongVersion = ![0, input.version].includes(input.readByte());
        if (faultOf(serial) === "decode") throw new Error("planned");
        const size = input.remaining;
        const body = input.readBytes(faultOf(serial) === "short" ? size - 1 : size);
        return {
          serial,
          size,
          damaged: wrongVersion || Buffer.compare(body, fillerOf({ serial, size })) !== 0,
        };
      },
    };
  }
}
