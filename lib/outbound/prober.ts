import { ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { Timer } from "../base/timers.ts";
import type { Message } from "../message/message.ts";
import { encodeParams } from "../message/params.ts";
import { builtInVerb } from "../message/verb.ts";
import { Verb } from "../message/verb_ids.ts";
import type { Uses } from "../node/parts.ts";
import { PendingRequest } from "../node/pending.ts";
import { PROBE, reportedQuietMs } from "../wire/probe.ts";
import type { Dialler } from "./dialler.ts";
import { OutboundMessage } from "./outbound_message.ts";
import { BorrowedPayload } from "./payload.ts";
import type { WriteLoop } from "./write_loop.ts";

type Needs = Uses<"settings" | "clock" | "timers" | "local" | "requests">;

const ECHO = builtInVerb(Verb.ECHO_REQ)!;
const NO_PAYLOAD = new BorrowedPayload();

/**
 * Finds the links to a peer that swallow what is written to them. TCP cannot: it takes minutes to
 * give up, and a blocked write looks the same whether the peer is gone or only pushing back.
 *
 * Some time after a write, the peer is sent a probe. It takes two bad results in a row to condemn a
 * link, since one may be due to a pause on either side.
 */
export class Prober {
  readonly #parts: Needs;
  readonly #peer: Endpoint;
  readonly #connections: readonly Dialler[];
  #timer: Timer | undefined;
  #state: "idle" | "waiting" | "probing" | "stopped" = "idle";

  constructor(parts: Needs, peer: Endpoint, connections: readonly Dialler[]) {
    this.#parts = parts;
    this.#peer = peer;
    this.#connections = connections;
  }

  /** Makes sure that a probe follows. */
  schedule(): void {
    if (this.#state !== "idle") return;
    this.#state = "waiting";
    const { timers, settings } = this.#parts;
    this.#timer = timers.after(settings.timeouts.probeAfterMs, () => this.#probe(false));
  }

  stop(): void {
    this.#state = "stopped";
    this.#parts.timers.cancel(this.#timer);
  }

  #probe(isRetry: boolean): void {
    const { clock, requests, settings, local: { rules, phase } } = this.#parts;
    // Only links that exist now are judged by the result.
    const links = this.#connections.map(({ link }) => link);
    if (phase !== "listening" || !links.some(Boolean)) return this.#rest();
    this.#state = "probing";
    const now = clock.now();
    const deadline = now + settings.timeouts.probeMs;
    const message = new OutboundMessage(ECHO, requests.nextId(), 0, deadline, this.#peer);
    message.params = encodeParams(PROBE, message.id, rules);
    message.measure(NO_PAYLOAD, now);
    message.request = new PendingRequest(
      ECHO,
      "probe",
      now,
      (reply: Message) => this.#onAnswer(links, reply, now),
      () => this.#onSilence(links, isRetry),
    );
    requests.add(message.request, message.id, this.#peer, message.deadline);
    // If the urgent queue is full, the probe times out, which is the right result.
    this.#connections[ConnectionType.URGENT - 1].enqueue(message, NO_PAYLOAD, now);
  }

  #onAnswer(links: readonly (WriteLoop | undefined)[], reply: Message, askedAt: number): void {
    const now = this.#parts.clock.now();
    for (const [index, link] of links.entries()) {
      if (link?.unconfirmedSince === undefined || link.unconfirmedSince >= askedAt) continue;
      const heardAt = now - reportedQuietMs(reply.headers, index + 1);
      if (heardAt < link.unconfirmedSince) {
        if (++link.strikes >= 2) {
          link.close(new Error("the peer is up, but gets nothing on this connection"));
        }
        continue;
      }
      link.strikes = 0;
      if (link.busy) link.unconfirmedSince = now;
      else {link.unconfirmedSince = link.lastWriteAt > Math.min(heardAt, askedAt)
          ? link.lastWriteAt
          : undefined;}
    }
    this.#rest();
  }

  #onSilence(links: readonly (WriteLoop | undefined)[], isRetry: boolean): void {
    if (this.#state === "stopped") return;
    const error = new Error("the peer does not answer");
    // The first time, the fault may lie with the urgent link alone.
    for (const link of isRetry ? links : links.slice(0, 1)) link?.close(error);
    if (isRetry) this.#rest();
    else this.#probe(true);
  }

  #rest(): void {
    if (this.#state === "stopped") return;
    this.#state = "idle";
    if (this.#connections.some(({ link }) => link?.unconfirmedSince !== undefined)) this.schedule();
  }
}
