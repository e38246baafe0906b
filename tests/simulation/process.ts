// One process of a run: a service whose handlers and events report to the model.

import { PeerGroup } from "../../lib/group/mod.ts";
import {
  type Clock,
  type MessagingOptions,
  MessagingService,
  noReply,
  RequestFailure,
  RequestFailureReason,
  type Transport,
} from "../../mod.ts";
import { withProcessor } from "../support/processor.ts";
import { serveFeeds } from "./feeds.ts";
import { type Parcel, Parcels } from "./parcel.ts";
import { BALANCER, type World } from "./world.ts";

export interface Setup extends MessagingOptions {
  /** Whether it does not listen. */
  client?: boolean;
  /** Whether it can be frozen, and its handlers can take processor time. */
  processor?: boolean;
  /** Whether it listens for `peerUp` and `peerDown`, which has it dial peers that are down. */
  watches?: boolean;
}

type Host = MessagingOptions & { hostname: string; clock: Clock; transport: Transport };

export class Process {
  readonly name: string;
  readonly ip: string;
  readonly address: string;
  readonly setup: Setup;
  readonly service: MessagingService;
  readonly clock: Clock;
  /** Its last event for each peer, if it watches. */
  readonly reachability = new Map<string, string>();
  /** How many of the model's messages it has tried to send. */
  messages = 0;
  /** How many of its feed handlers have begun, and have not run their `finally`. */
  feeds = 0;
  /** Whether it has closed a peer, whose counters and state go with it. */
  forgetful = false;
  /** Whether it has crashed or begun to shut down. */
  ended = false;
  readonly #world: World;
  readonly #spend: ((ms: number) => void) | undefined;
  #heldUntil = -Infinity;
  #group: PeerGroup | undefined;

  constructor(world: World, name: string, setup: Setup, host: Host) {
    const { client: _, processor, watches, ...options } = setup;
    const own = processor ? withProcessor(host) : undefined;
    this.#world = world;
    this.#spend = own?.spend;
    this.name = name;
    this.setup = setup;
    this.ip = host.hostname;
    this.address = `${this.ip}:7000`;
    this.clock = (own?.options ?? host).clock;
    this.service = new MessagingService({
      ...own?.options ?? host,
      stages: { narrow: 1 },
      onHint: ({ payload }, to) => world.model.onHint(payload as Parcel, to),
      ...options,
    });
    this.#handleMessages();
    this.#handleStreams();
    serveFeeds(world, this);
    if (watches) this.#watchPresence();
    this.service.on("handlerError", ({ error, source }) => {
      const expected = error instanceof RequestFailure ||
        /planned|1 bytes unread/.test(String(error));
      world.model.expect(expected, `${source} threw ${error}`);
    });
  }

  /** Whether the application's code could run in it now. */
  get awake(): boolean {
    return !this.ended && this.clock.now() <= this.#world.now;
  }

  /** Whether it is frozen or busy, or may still be reading what came meanwhile. */
  get held(): boolean {
    return this.clock.now() <= this.#heldUntil;
  }

  /** A group of all the nodes. */
  get group(): PeerGroup {
    const peers = this.#world.nodes.map(({ address }) => address);
    return this.#group ??= new PeerGroup(this.service, peers);
  }

  /** Stops its timers and sockets for so long. Code that follows the call runs as it goes on. */
  freeze(ms: number) {
    this.#spend!(ms);
    this.#heldUntil = this.clock.now() + 100;
  }

  sleep(ms: number): Promise<void> {
    return new Promise((resolve) => this.clock.schedule(ms, resolve));
  }

  shutdown(timeoutMs: number): Promise<void> {
    this.ended = true;
    this.#world.model.note(`${this.name} shuts down within ${timeoutMs} ms`);
    return this.service.shutdown({ graceful: timeoutMs > 0, timeoutMs: timeoutMs || undefined })
      .then(() => this.#world.model.note(`${this.name} has shut down`));
  }

  #handleMessages() {
    const { service, name } = this;
    const { model } = this.#world;
    // Order is promised within one socket, so it is checked while a peer has only one of a kind.
    const open = new Map<string, number>();
    let epoch = 0;
    for (const [event, change] of [["connect", 1], ["disconnect", -1]] as const) {
      service.on(event, (info) => {
        const { peer, direction, connection } = info;
        const error = "error" in info && info.error?.message || "";
        model.note(`${name} ${event} ${direction} ${peer} ${connection} ${error}`);
        if (direction === "outbound") return;
        const key = `${peer} ${connection}`;
        open.set(key, (open.get(key) ?? 0) + change);
        epoch++;
      });
    }
    service.on("connectError", ({ peer, error }) => model.note(`${name} dial ${peer}: ${error}`));
    for (const verb of Object.values(model.verbs)) {
      service.handle(verb as typeof model.verbs.plain, (parcel, context) => {
        const { from, timeLeftMs } = context;
        const sent = model.sent[parcel.serial];
        if (sent?.mishap === "decline" && this.#world.chance(0.6)) {
          throw RequestFailure.declined(RequestFailureReason.UNKNOWN, "planned");
        }
        const single = [...open].every(([key, count]) => !key.startsWith(from) || count <= 1);
        // Behind the balancer, a reconnection may move to a shared link, which no event shows.
        const moved = sent?.to === BALANCER && this.#world.linksDisturbed;
        model.onRun(parcel, this.address, single && !moved ? `${name} ${epoch}` : "", timeLeftMs);
        const answer = () => {
          if (sent.mishap === "handler") throw new Error("planned");
          if (sent.mishap === "silence") return noReply;
          if (sent.verb !== "oneWay" && !context.signal.aborted) this.messages++;
          return { serial: sent.serial, size: sent.replySize };
        };
        if (sent.processorMs > 0) this.freeze(sent.processorMs);
        return sent.handlerMs === 0 ? answer() : this.sleep(sent.handlerMs).then(answer);
      });
    }
  }

  #handleStreams() {
    this.service.handleStream("echo", ({ readable, writable }) => readable.pipeTo(writable));
    const sleep = (ms: number) => this.sleep(ms);
    const countFeeds = (change: number) => this.feeds += change;
    this.service.handleFeed(Parcels, async function* ({ count, size, gapMs, fails }) {
      countFeeds(1);
      try {
        for (let serial = 0; serial < count; serial++) {
          yield { serial, size };
          if (gapMs > 0) await sleep(gapMs);
        }
        if (fails) throw new Error("planned");
      } finally {
        countFeeds(-1);
      }
    });
  }

  #watchPresence() {
    const { service, name, reachability } = this;
    const { model } = this.#world;
    const hear = (peer: string, event: string) => {
      model.note(`${name} hears ${peer} ${event}`);
      model.expect(
        (event === "up") !== (reachability.get(peer) === "up"),
        `${name} heard that ${peer} is ${event}, after ${reachability.get(peer)}`,
      );
      reachability.set(peer, event);
    };
    service.on("peerUp", ({ peer }) => hear(peer, "up"));
    service.on("peerDown", ({ peer, reason }) => {
      const someEnded = this.#world.history.some(({ ended }) => ended);
      // With no link that answers, another process behind an address cannot be told from a restart.
      const unsure = model.fronts.has(peer) && this.#world.linksDisturbed;
      const possible = reason === "lost" || someEnded || unsure;
      model.expect(possible, `${peer} was said to have ${reason}, and runs`);
      hear(peer, reason);
    });
  }
}
