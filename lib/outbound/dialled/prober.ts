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

/**
 * An idle link carries a keep-alive probe at an interval of this many times `probeAfterMs`, so that
 * firewalls do not drop it for inactivity.
 */
const KEEP_ALIVE_PERIODS = 6;

/** What the prober knows about the writes on one link. */
interface Watched {
  /** When the earliest write began that the peer has not confirmed receiving. */
  unconfirmedSince: number | undefined;
  lastWriteAt: number;
  /** How many consecutive probes have found that those writes had not arrived. */
  strikes: number;
}

/** The links that one probe checks, each with the state of its writes. */
type Suspects = readonly (readonly [WriteLoop, Watched])[];

/**
 * Detects dead links to a peer that is not duplex, such as Cassandra. That peer never writes on a
 * link that this node has dialled, so there are no heartbeats, and TCP takes minutes to give up.
 *
 * `probeAfterMs` after a write, the prober sends a probe (an ECHO request) on the urgent
 * connection. The reply arrives on a socket that the peer dials. If the peer runs this library, the
 * reply reports how long ago each connection last received anything. A link is closed only after
 * two bad results in a row, since one may be due to a pause of either process. An unanswered probe
 * may only be stuck behind other messages, so the second probe then uses a new socket.
 */
export class Prober {
  readonly #parts: Parts;
  readonly #session: Session;
  readonly #watched = new Map<Link, Watched>();
  /** True while a probe is scheduled or awaits its reply. */
  #busy = false;
  /** The connection type of the last extra socket that `#probeOnSideLink` opened. */
  #sideType: ConnectionType = SMALL;

  constructor(parts: Parts, session: Session) {
    this.#parts = parts;
    this.#session = session;
  }

  /** Starts to check a link that is not duplex, and to keep it alive while it is idle. */
  watch(writer: WriteLoop): void {
    const { link } = writer;
    const { timers, settings } = this.#parts;
    const periodMs = KEEP_ALIVE_PERIODS * settings.timeouts.probeAfterMs;
    const state: Watched = { unconfirmedSince: undefined, lastWriteAt: link.openedAt, strikes: 0 };
    // `needed` is true once the link has carried a message other than a probe or a probe's reply.
    // `used` is true if the link has carried such a message in this period, and so needs no
    // keep-alive. Until `needed` is true, probes and their replies also set `used`, so that the
    // link stays open while it is carrying them.
    let used = false;
    let needed = false;
    const keepAlive = (): void => {
      const connection = this.#session.connections[link.type - 1];
      const { own, queue } = connection;
      timer = timers.after(periodMs, keepAlive);
      if (!used && own === writer && queue?.size === 0) {
        // Close a link that has only ever carried probes. Otherwise two nodes would keep their
        // links open for ever by answering each other's probes.
        if (needed) this.#send(queue, () => {}, () => {});
        else connection.retire();
      }
      used = false;
    };
    let timer = timers.after(periodMs, keepAlive);
    this.#watched.set(link, state);
    link.observe({ onClose: () => (timers.cancel(timer), this.#watched.delete(link)) });
    writer.onWrite = (message, now): void => {
      // A probe or its reply must not schedule another probe, or probing would never stop.
      const isProbe = message.verb.id === Verb.ECHO_RSP || message.request?.kind === "probe";
      if (!isProbe || !needed) used = true;
      if (isProbe) return;
      needed = true;
      state.lastWriteAt = now;
      state.unconfirmedSince ??= now;
      this.schedule();
    };
  }

  /** Schedules a probe, unless one is already scheduled or in flight. */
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
    // The result applies only to the links that exist now, and not to links opened later.
    const suspects: Suspects = connections.flatMap(({ own }) => {
      const state = own && this.#watched.get(own.link);
      return state ? [[own, state] as const] : [];
    });
    if (this.#stopped || suspects.length === 0) return this.#endRound();
    const askedAt = this.#parts.clock.now();
    const [urgent] = connections;
    const onAnswer = (reply: Message): void => this.#evaluate(suspects, reply, askedAt);
    this.#send(urgent.queue!, onAnswer, () => this.#probeOnSideLink(suspects, askedAt));
    this.#session.peer.redial.want(urgent);
  }

  /** Repeats an unanswered probe on a new socket, where no other message can delay it. */
  #probeOnSideLink(suspects: Suspects, firstAskedAt: number): void {
    if (this.#stopped) return;
    // The peer's report has one idle time for each connection type. The new socket makes its own
    // type look active there, which hides a dead link of that type. So these probes alternate
    // between the small and the large type, and each type is checked by every second probe.
    const type = this.#sideType = this.#sideType === SMALL ? LARGE : SMALL;
    // The probe gets a queue and a budget of its own, so other messages cannot crowd it out.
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
      // The peer is alive, yet the probe on the urgent link went unanswered. Close that link,
      // unless the peer reports receiving on it since then. Cassandra sends no such report.
      const urgent = suspects.find(([{ link }]) => link.type === URGENT)?.[0].link;
      const quietMs = reportedQuietMs(reply.headers, URGENT) ?? Infinity;
      if (this.#parts.clock.now() - quietMs < firstAskedAt) urgent?.close(deadLinkError());
      this.#evaluate(suspects.filter(([{ link }]) => link.type !== type), reply, askedAt);
    }, () => {
      end();
      if (!this.#isReadingPaused(suspects)) suspects.forEach(([{ link }]) => link.onSilence());
      this.#endRound();
    });
  }

  /**
   * Whether this node has paused reading from the peer, so that the reply may be waiting unread.
   */
  #isReadingPaused([[{ link }]]: Suspects): boolean {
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
    // If the queue is full, the probe is not sent and times out, which counts as unanswered.
    queue.add(message, NO_PAYLOAD, now);
  }

  /**
   * Compares each link's unconfirmed writes with the peer's report of when it last received
   * anything there. A reply without a report confirms every link.
   */
  #evaluate(suspects: Suspects, reply: Message, askedAt: number): void {
    const now = this.#parts.clock.now();
    for (const [{ link, busy }, state] of suspects) {
      if (state.unconfirmedSince === undefined || state.unconfirmedSince >= askedAt) continue;
      const heardAt = now - (reportedQuietMs(reply.headers, link.type) ?? 0);
      if (heardAt < state.unconfirmedSince) {
        if (++state.strikes >= 2) link.close(deadLinkError());
        continue;
      }
      state.strikes = 0;
      const more = state.lastWriteAt > Math.min(heardAt, askedAt);
      state.unconfirmedSince = busy ? now : more ? state.lastWriteAt : undefined;
    }
    this.#endRound();
  }

  /** Ends a round of probing, and schedules another if any write is still unconfirmed. */
  #endRound(): void {
    this.#busy = false;
    if ([...this.#watched.values()].some((state) => state.unconfirmedSince !== undefined)) {
      this.schedule();
    }
  }
}

function deadLinkError(): Error {
  return new Error("the peer is up, but gets nothing on this connection");
}
