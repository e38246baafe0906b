import { ConnectionType } from "../../base/connection_type.ts";
import { PermitLimiter } from "../../base/permits.ts";
import type { Link } from "../../connect/link.ts";
import type { Message } from "../../message/message.ts";
import { encodeParams } from "../../message/params.ts";
import { builtInVerb } from "../../message/verb.ts";
import { Verb } from "../../message/verb_ids.ts";
import type { Parts } from "../../node/parts.ts";
import { PendingRequest } from "../../node/pending.ts";
import { PROBE, reportedQuietMs } from "../../wire/probe.ts";
import { ConnectionBudget } from "../budgets.ts";
import { OutboundMessage } from "../outbound_message.ts";
import { BorrowedPayload } from "../payload.ts";
import { SendQueue } from "../writing/send_queue.ts";
import type { WriteLoop } from "../writing/write_loop.ts";
import type { Session } from "./session.ts";

const { URGENT, SMALL, LARGE } = ConnectionType;
const ECHO = builtInVerb(Verb.ECHO_REQ)!;
const NO_PAYLOAD = new BorrowedPayload();

/** An idle link carries a probe once in this many `probeAfterMs`, so that no firewall forgets it. */
const KEEP_ALIVE_PERIODS = 6;

/** What is known of the writes on one link. */
interface Watched {
  /** When the first write that the peer has not confirmed began. */
  unconfirmedSince: number | undefined;
  lastWriteAt: number;
  /** How many probes in a row found that nothing had arrived. */
  strikes: number;
}

type Suspects = readonly (readonly [WriteLoop, Watched])[];

/**
 * Finds the links without duplex that swallow what is written to them. They have no heartbeat, and
 * TCP takes minutes to give up.
 *
 * Some time after a write, the peer is sent a probe. It takes two bad results in a row to condemn a
 * link, since one may be due to a pause on either side. A probe that gets no answer may only be
 * waiting behind other messages, so the second takes a socket of its own.
 */
export class Prober {
  readonly #parts: Parts;
  readonly #session: Session;
  readonly #watched = new Map<Link, Watched>();
  /** Whether a probe is due or under way. */
  #busy = false;
  #sideType: ConnectionType = SMALL;

  constructor(parts: Parts, session: Session) {
    this.#parts = parts;
    this.#session = session;
  }

  watch(writer: WriteLoop): void {
    const { link } = writer;
    const { timers, settings } = this.#parts;
    const periodMs = KEEP_ALIVE_PERIODS * settings.timeouts.probeAfterMs;
    const state: Watched = { unconfirmedSince: undefined, lastWriteAt: link.openedAt, strikes: 0 };
    let used = false;
    let needed = false;
    const keepAlive = (): void => {
      const connection = this.#session.connections[link.type - 1];
      const { own, queue } = connection;
      timer = timers.after(periodMs, keepAlive);
      if (!used && own === writer && queue?.size === 0) {
        // One that has carried only probes is closed, or two nodes would keep each other's for ever.
        if (needed) this.#send(queue, () => {}, () => {});
        else connection.retire();
      }
      used = false;
    };
    let timer = timers.after(periodMs, keepAlive);
    this.#watched.set(link, state);
    link.observe({ onClose: () => (timers.cancel(timer), this.#watched.delete(link)) });
    writer.onWrite = (message, now): void => {
      // Probes and their answers must not call for more probes.
      const isProbe = message.verb.id === Verb.ECHO_RSP || message.request?.kind === "probe";
      if (!isProbe || !needed) used = true;
      if (isProbe) return;
      needed = true;
      state.lastWriteAt = now;
      state.unconfirmedSince ??= now;
      this.schedule();
    };
  }

  /** Makes sure that a probe follows. */
  schedule(): void {
    if (this.#busy || this.#watched.size === 0 || this.#stopped) return;
    this.#busy = true;
    this.#parts.timers.after(this.#parts.settings.timeouts.probeAfterMs, () => this.#probe());
  }

  get #stopped(): boolean {
    return this.#session.queues.length === 0 || this.#parts.local.stopping;
  }

  #probe(): void {
    const { connections } = this.#session;
    // Only links that exist now are judged by the result.
    const suspects: Suspects = connections.flatMap(({ own }) => {
      const state = own && this.#watched.get(own.link);
      return state ? [[own, state] as const] : [];
    });
    if (this.#stopped || suspects.length === 0) return this.#rest();
    const askedAt = this.#parts.clock.now();
    const [urgent] = connections;
    const onAnswer = (reply: Message): void => this.#judge(suspects, reply, askedAt);
    this.#send(urgent.queue!, onAnswer, () => this.#probeAside(suspects, askedAt));
    this.#session.peer.redial.want(urgent);
  }

  #probeAside(suspects: Suspects, firstAskedAt: number): void {
    if (this.#stopped) return;
    // The peer's report vouches for the type of this socket, so the two that will do take turns.
    const type = this.#sideType = this.#sideType === SMALL ? LARGE : SMALL;
    // No other message can fill this queue.
    const { outcomes } = this.#session.peer.budgets[type - 1];
    const permits = new PermitLimiter().endpoint().connection();
    const queue = new SendQueue(this.#parts, new ConnectionBudget(permits, 0, outcomes));
    const askedAt = this.#parts.clock.now();
    const opening = this.#session.openSide(type);
    const end = (): void => {
      queue.discard({ reason: "CLOSED", detail: "" });
      queue.close();
      opening.then(({ link }) => link.close(), () => {});
    };
    opening.then((writer) => queue.drainTo(writer), () => {});
    this.#send(queue, (reply) => {
      end();
      // Cassandra's answer does not say whether it is reading the urgent link, which lost a probe.
      const urgent = suspects.find(([{ link }]) => link.type === URGENT)?.[0].link;
      const quietMs = reportedQuietMs(reply.headers, URGENT) ?? Infinity;
      if (this.#parts.clock.now() - quietMs < firstAskedAt) urgent?.close(deafError());
      this.#judge(suspects.filter(([{ link }]) => link.type !== type), reply, askedAt);
    }, () => {
      end();
      if (!this.#isDeaf(suspects)) suspects.forEach(([{ link }]) => link.onSilence());
      this.#rest();
    });
  }

  /** Whether the answer may be waiting behind messages that this node is not reading. */
  #isDeaf([[{ link }]]: Suspects): boolean {
    const names = [link.peer, link.handshake.socket.remoteAddress];
    return names.some((name) =>
      [...this.#parts.peers.get(name)?.links ?? []].some(({ readPaused }) => readPaused)
    );
  }

  #send(queue: SendQueue, onAnswer: (reply: Message) => void, onSilence: () => void): void {
    const { clock, requests, settings, local } = this.#parts;
    const { address } = this.#session.peer;
    const now = clock.now();
    const message = new OutboundMessage(
      ECHO,
      requests.nextId(),
      0,
      now + settings.timeouts.probeMs,
      address,
      { relayed: true },
    );
    message.params = encodeParams(PROBE, message.id, local.rules);
    message.measure(NO_PAYLOAD, now);
    message.request = new PendingRequest(ECHO, "probe", now, onAnswer, onSilence);
    requests.add(message.request, message.id, address, message.deadline);
    // If the queue is full, the probe times out, which is the right result.
    queue.add(message, NO_PAYLOAD, now);
  }

  #judge(suspects: Suspects, reply: Message, askedAt: number): void {
    const now = this.#parts.clock.now();
    for (const [{ link, busy }, state] of suspects) {
      if (state.unconfirmedSince === undefined || state.unconfirmedSince >= askedAt) continue;
      const heardAt = now - (reportedQuietMs(reply.headers, link.type) ?? 0);
      if (heardAt < state.unconfirmedSince) {
        if (++state.strikes >= 2) link.close(deafError());
        continue;
      }
      state.strikes = 0;
      const more = state.lastWriteAt > Math.min(heardAt, askedAt);
      state.unconfirmedSince = busy ? now : more ? state.lastWriteAt : undefined;
    }
    this.#rest();
  }

  #rest(): void {
    this.#busy = false;
    if ([...this.#watched.values()].some((state) => state.unconfirmedSince !== undefined)) {
      this.schedule();
    }
  }
}

function deafError(): Error {
  return new Error("the peer is up, but gets nothing on this connection");
}
