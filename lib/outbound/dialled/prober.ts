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
 * The length of a keep-alive period, as a multiple of `timeouts.probeAfterMs`. If a link has
 * carried no message for a whole period, a probe is written to it, so that firewalls do not drop
 * the link for inactivity.
 */
const KEEP_ALIVE_PERIODS = 6;

/** What the prober knows about the writes on one link. */
interface Watched {
  /**
   * A write is confirmed once a probe's reply shows that the peer has received bytes on the link
   * since the write began. This is when the earliest unconfirmed write began, or `undefined` if all
   * writes are confirmed.
   */
  unconfirmedSince: number | undefined;
  /** When a message other than a probe or a probe's reply was last written. */
  lastWriteAt: number;
  /**
   * How many probe replies in a row have reported that the peer has received nothing on the link
   * since `unconfirmedSince`. The link is closed when this reaches 2.
   */
  strikes: number;
}

/** The links that one probe checks: the write loop of each, and the state of its writes. */
type Suspects = readonly (readonly [WriteLoop, Watched])[];

/**
 * Detects dead links to a peer that is not duplex, such as Cassandra. A peer without duplex never
 * writes on a link that this node has dialled. So there are no heartbeats, and TCP alone would take
 * minutes to notice a dead link.
 *
 * `timeouts.probeAfterMs` after a write on any link, the prober sends a probe, which is an ECHO
 * request, on the urgent connection. The reply arrives on a socket that the peer dials. If the peer
 * runs this library, the reply includes a report of how long ago the peer last received anything on
 * each of the three connections. Cassandra's reply has no report, and is taken to mean that all
 * links work.
 *
 * A probe that gets no reply may only be stuck behind other messages. So it is repeated on a side
 * link, which is an extra socket that is opened for this purpose. Links are closed in three cases:
 *
 * - Two reports in a row show that the peer has received nothing on the link since a write to it.
 *   One report is not enough, because a pause of either process can have the same effect.
 * - Neither the probe nor the repeated probe gets a reply. All the links are then closed.
 * - Only the repeated probe gets a reply. The peer is then alive, and the urgent link is closed,
 *   unless the report shows that it has delivered something in the meantime.
 */
export class Prober {
  readonly #parts: Parts;
  readonly #session: Session;
  readonly #watched = new Map<Link, Watched>();
  /** True while a probe is scheduled or awaits its reply. */
  #busy = false;
  /** The connection type that the last side link claimed in its handshake: small or large. */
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
    // `used` is true if the link counts as having had traffic in the current keep-alive period. It
    // is reset at the end of each period. `needed` becomes true, and stays true, once the link has
    // carried a real message, which is anything but a probe or a probe's reply.
    //
    // A period without traffic has one of two results. A `needed` link is sent a keep-alive probe,
    // and only real messages count as its traffic. Any other link is closed, and probes and their
    // replies do count as its traffic, so that it stays open while it is carrying them.
    let used = false;
    let needed = false;
    const keepAlive = (): void => {
      const connection = this.#session.connections[link.type - 1];
      const { own, queue } = connection;
      timer = timers.after(periodMs, keepAlive);
      if (!used && own === writer && queue?.size === 0) {
        // A link that has only ever carried probes and their replies is closed. Otherwise two nodes
        // would keep their links open for ever by answering each other's probes.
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
    // The probe's reply will be used to judge only the links that are open now. It shows nothing
    // about a link that is opened later.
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

  /**
   * Repeats an unanswered probe on a side link, where no other message can delay it. `firstAskedAt`
   * is when the unanswered probe was sent.
   */
  #probeOnSideLink(suspects: Suspects, firstAskedAt: number): void {
    if (this.#stopped) return;
    // A socket must claim a connection type, and the peer takes the side link for an ordinary link
    // of that type. The peer therefore reports that it has just received something on that
    // connection, even if the connection's real link is dead. So this probe cannot judge the link
    // of the type that it claims. Successive side links alternate between small and large, so that
    // a link which one probe cannot judge is judged by the next.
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
      // The peer has answered here, so it is alive, yet it did not answer the first probe on the
      // urgent link. The urgent link is therefore closed as dead, unless the peer reports that it
      // has received bytes on that link since the first probe was sent. Cassandra sends no report,
      // so that exception never applies to Cassandra.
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
   * Whether this node has paused reading any link from the peer. A probe's reply may then be
   * waiting unread, so a missing reply does not show that the links are dead.
   */
  #isReadingPaused([[{ link }]]: Suspects): boolean {
    const names = [link.peer, link.handshake.socket.remoteAddress];
    return names.some((name) =>
      [...this.#parts.peers.get(name)?.links ?? []].some(({ readPaused }) => readPaused)
    );
  }

  /** Queues a probe. Calls `onAnswer` with its reply, or `onSilence` if it fails or times out. */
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
   * Judges the links by the reply to a probe that was sent at `askedAt`. If the peer has received
   * bytes on a link since its earliest unconfirmed write, that write is confirmed. Otherwise the
   * link gets a strike (see `Watched.strikes`). A reply without a report confirms every link. A
   * link is skipped if it had no unconfirmed write when the probe was sent.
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
      // Writes that are still going on, or that came after the probe or after the last bytes that
      // the peer received, remain for the next probe to confirm.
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
