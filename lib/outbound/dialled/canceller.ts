import type { Timer } from "../../base/timers.ts";
import type { Dialled } from "../../connect/dial.ts";
import type { Link } from "../../connect/link.ts";
import type { Uses } from "../../node/parts.ts";
import type { Passage, PendingRequest } from "../../node/pending.ts";
import { type Notice, NoticeKind } from "../../wire/notice.ts";

type Needs = Uses<"clock" | "timers" | "local">;

/** A cancel that is not confirmed in this long, and two round trips, is held up by back pressure. */
const CONFIRM_MS = 10;

/** How many requests fit one control message. */
const BATCH = 256;

/** How long a side connection is kept for more cancels. */
const SIDE_IDLE_MS = 5000;

/** What a canceller needs of its peer's connections. */
export interface CancelRoutes {
  /** The open links. */
  links(): Link<Dialled>[];
  dialSide(): Promise<Link<Dialled>>;
}

interface Batch {
  readonly incarnation: string;
  /** The serial number, and then an id and a time for each request. */
  readonly values: number[];
}

/**
 * Tells a peer which requests were aborted. A cancel first takes its request's connection. If the
 * peer is not reading that, it goes again on a side connection, which nothing can hold up.
 */
export class Canceller {
  readonly #parts: Needs;
  readonly #routes: CancelRoutes;
  readonly #unconfirmed = new Map<number, Batch>();
  /** This turn's aborts, by the passage that their requests took. */
  readonly #gathered = new Map<Passage, PendingRequest[]>();
  #serial = 0;
  #side: Promise<Link> | undefined;
  #sideTimer: Timer | undefined;

  constructor(parts: Needs, routes: CancelRoutes) {
    this.#parts = parts;
    this.#routes = routes;
  }

  get idle(): boolean {
    return this.#unconfirmed.size + this.#gathered.size === 0;
  }

  readonly cancel = (request: PendingRequest): void => {
    const passage = request.passage!;
    if (passage.incarnation === undefined) return;
    if (this.#gathered.size === 0) Promise.resolve().then(() => this.#flush());
    if (!this.#gathered.get(passage)?.push(request)) this.#gathered.set(passage, [request]);
  };

  onNotice({ kind, values: [serial] }: Notice): void {
    if (kind === NoticeKind.CANCELLED) this.#unconfirmed.delete(serial);
  }

  #flush(): void {
    const { clock, timers, local } = this.#parts;
    for (const [{ incarnation, requests: list }, requests] of this.#gathered) {
      const links = this.#routes.links().filter((link) =>
        link.incarnation === incarnation && !link.ended
      );
      const link = links.find((link) => link.requests === list) ?? links[0];
      while (requests.length > 0 && local.phase !== "closed") {
        const serial = ++this.#serial;
        const values = requests.splice(0, BATCH).flatMap((
          { entry },
        ) => [Number(entry.id), Math.max(0, Math.ceil(entry.deadline - clock.now()))]);
        this.#unconfirmed.set(serial, { incarnation: incarnation!, values: [serial, ...values] });
        link?.say(NoticeKind.CANCEL, serial, ...values);
        timers.after(link ? CONFIRM_MS + 2 * link.handshake.rttMs : 0, () => this.#repeat(serial));
      }
    }
    this.#gathered.clear();
  }

  async #repeat(serial: number): Promise<void> {
    const { timers, local } = this.#parts;
    const batch = this.#unconfirmed.get(serial);
    if (batch === undefined || local.phase === "closed") return;
    try {
      const link = await (this.#side ??= this.#openSide());
      if (link.incarnation === batch.incarnation) link.say(NoticeKind.CANCEL, ...batch.values);
      timers.cancel(this.#sideTimer);
      this.#sideTimer = timers.after(SIDE_IDLE_MS, () => {
        this.#side = undefined;
        link.end();
      });
    } catch {
      // The handler then runs until its deadline, as it would if the caller had died.
      this.#side = undefined;
    }
    this.#unconfirmed.delete(serial);
  }

  async #openSide(): Promise<Link> {
    const link = await this.#routes.dialSide();
    link.observe({ onClose: () => link.ended || (this.#side = undefined) });
    return link;
  }
}
