// One seeded run: a cluster under random traffic and faults, then a calm in which all must work.

import { Buffer } from "node:buffer";
import { ConnectionType, Message, MessagingService, noReply, RequestFailure } from "../../mod.ts";
import { MemoryNetwork } from "../../testing.ts";
import { assertIdle, budgets, times } from "../support/cluster.ts";
import { FAULTS, fillerOf, Model, type Parcel } from "./model.ts";

const TIMEOUTS = {
  connectMs: 500,
  handshakeMs: 500,
  backoffMaxMs: 300,
  probeAfterMs: 300,
  probeMs: 400,
  transferMs: 5000,
};
const STEPS = 120;

interface Process {
  service: MessagingService;
  name: string;
  calls: number;
  answers: number;
  /** Whether it has closed a peer, whose row of counters goes with it. */
  forgetful: boolean;
}

class Simulation {
  readonly model = new Model();
  readonly network: MemoryNetwork;
  readonly #processes: Process[] = [];
  readonly #work: Promise<unknown>[] = [];
  readonly #limits;
  readonly #flips: boolean;
  readonly #mixedVersions: boolean;
  #starts = 0;

  constructor(seed: number) {
    this.network = new MemoryNetwork({ seed });
    this.#limits = budgets(
      this.#pick([2048, 20_000, 200_000]),
      this.#pick([330_000, 700_000]),
      this.#pick([330_000, 1_000_000]),
    );
    // Versions before 12 and unprotected frames have no checksum, so flips would get through.
    this.#flips = this.#chance(0.5);
    this.#mixedVersions = !this.#flips && this.#chance(0.6);
    Object.assign(this.network.faults, {
      delayMs: this.#pick([0.1, 1, 10]),
      jitterMs: this.#pick([0, 1, 20]),
      maxChunkBytes: this.#pick([Infinity, Infinity, 50_000]),
      bufferBytes: this.#pick([60_000, 300_000]),
    });
  }

  async run() {
    const { network, model } = this;
    const { clock } = network;
    for (let index = 0, count = 3 + this.#below(5); index < count; index++) {
      await this.#start(index);
    }
    Object.assign(network.faults, {
      flipRate: this.#flips ? this.#pick([0.01, 0.05]) : 0,
      resetRate: this.#pick([0, 0.01]),
      stallRate: this.#pick([0, 0.005]),
    });
    for (let step = 0; step < STEPS; step++) {
      if (this.#chance(0.12)) await this.#disturb();
      else if (this.#chance(0.03)) this.#work.push(this.#stream());
      else {
        const [from, to] = [this.#pick(this.#processes), this.#pick(this.#processes)];
        times(
          this.#pick([1, 1, 3, 12]),
          () => this.#work.push(this.#send(from, to.service.address, true)),
        );
        model.checkBudgets(to.service, this.#limits);
        model.checkBudgets(from.service, this.#limits);
      }
      await clock.sleep(this.#pick([0, 1, 5, 40]));
    }

    Object.assign(network.faults, { flipRate: 0, resetRate: 0, stallRate: 0 });
    network.heal();
    await Promise.all(this.#work);
    await clock.sleep(20_000);
    for (const from of this.#processes) {
      for (const to of this.#processes) {
        await this.#send(from, to.service.address, false);
        model.expect(
          model.sent.at(-1)!.outcomes[0] === "OK",
          `in the calm, ${from.name} to ${to.name} gave ${model.sent.at(-1)!.outcomes}`,
        );
      }
    }
    await clock.sleep(20_000);
    for (const { service, calls, answers, forgetful } of this.#processes) {
      assertIdle(service);
      model.checkCounters(service, calls + answers, forgetful);
    }
    model.sent.forEach((sent, serial) =>
      model.expect(sent.oneWay || sent.outcomes.length === 1, `request ${serial} never settled`)
    );
    await Promise.all(this.#processes.map(({ service }) => service.shutdown()));
    await clock.sleep(1000);
    model.expect(network.connections.length === 0, "a socket is left open");
    model.expect(clock.pendingTimers === 0, "a timer is left");
  }

  async #start(index: number) {
    const { model, network } = this;
    const skewMs = this.#pick([0, 0, 60_000, -60_000]);
    const service = new MessagingService({
      ...network.host(`127.0.1.${index + 1}`),
      clock: network.clock.skewed(() => skewMs),
      framing: this.#pick(this.#flips ? ["crc", "lz4"] : ["crc", "lz4", "unprotected"] as const),
      acceptVersions: this.#mixedVersions
        ? { min: 10, max: 10 + this.#below(4) }
        : { max: 12 + this.#below(2) },
      limits: { inbound: this.#limits, outbound: this.#limits },
      stages: { narrow: 1 + this.#below(3) },
      timeouts: TIMEOUTS,
    });
    const process = this.#processes[index] = {
      service,
      name: `${index + 1}#${this.#starts++}`,
      calls: 0,
      answers: 0,
      forgetful: false,
    };

    // Order is promised within one socket, so it is checked while a peer has only one of a kind.
    const open = new Map<string, number>();
    let epoch = 0;
    for (const [event, change] of [["connect", 1], ["disconnect", -1]] as const) {
      service.on(event, ({ peer, direction, connection }) => {
        if (direction === "outbound") return;
        const key = `${peer} ${connection}`;
        open.set(key, (open.get(key) ?? 0) + change);
        epoch++;
      });
    }
    for (const verb of Object.values(model.verbs)) {
      service.handle(verb as typeof model.verbs.plain, (parcel, { from, timeLeftMs }) => {
        const single = [...open].every(([key, count]) => !key.startsWith(from) || count <= 1);
        model.onRun(parcel, service.address, single ? `${process.name} ${epoch}` : "", timeLeftMs);
        const { fault, handlerMs = 0, oneWay } = model.sent[parcel.serial] ?? {};
        const answer = () => {
          if (fault === "handler") throw new Error("planned");
          if (fault === "silence") return noReply;
          if (!oneWay) process.answers++;
          return parcel;
        };
        return handlerMs === 0 ? answer() : network.clock.sleep(handlerMs).then(answer);
      });
    }
    service.handleStream("echo", ({ readable, writable }) => readable.pipeTo(writable));
    service.on("handlerError", ({ error, source }) => {
      const expected = error instanceof RequestFailure ||
        /planned|1 bytes unread/.test(String(error));
      model.expect(expected, `${source} threw ${error}`);
    });
    await service.listen();
  }

  #send(from: Process, to: string, stormy: boolean): Promise<unknown> {
    const { model, network: { clock } } = this;
    const kind = stormy
      ? this.#pick(["plain", "plain", "urgent", "staged", "oneWay"] as const)
      : "plain";
    const size = 1 +
      this.#below(this.#chance(0.9) ? this.#pick([20, 300, 9000]) : this.#pick([70_000, 300_000]));
    const connection = this.#pick([
      ConnectionType.SMALL,
      ConnectionType.SMALL,
      ConnectionType.URGENT,
      ConnectionType.LARGE,
    ]);
    const timeoutMs = stormy ? this.#pick([1, 30, 300, 3000, 3000]) : 10_000;
    const parcel: Parcel = { serial: model.sent.length, size };
    const { serial } = parcel;
    model.sent.push({
      lane: `${from.name} ${to} ${connection}`,
      to,
      size,
      sentAt: clock.now(),
      timeoutMs,
      handlerMs: this.#pick([0, 0, 0, 5, 400]),
      fault: stormy && this.#chance(0.1) ? this.#pick(FAULTS) : undefined,
      ordered: kind !== "staged",
      oneWay: kind === "oneWay",
      runs: 0,
      outcomes: [],
    });
    from.calls++;
    const headers = this.#chance(0.1) ? { serial: `${serial}` } : undefined;
    const onReply = (reply: Parcel) => model.onReply(serial, reply, clock.now());
    const onFailure = (error: RequestFailure) =>
      model.onOutcome(serial, error.reason ?? error.name, clock.now(), error.remote);
    if (kind === "oneWay") {
      return Promise.resolve(
        from.service.send(
          Message.out(model.verbs.oneWay, parcel, { timeoutMs, headers }),
          to,
          connection,
        ),
      );
    }
    if (stormy && this.#chance(0.3)) {
      from.service.sendWithCallback(
        Message.out(model.verbs[kind], parcel, { timeoutMs, headers }),
        to,
        {
          onResponse: ({ payload }) => onReply(payload),
          onFailure: (_from, _reason, error) => onFailure(error),
        },
        connection,
      );
      return Promise.resolve();
    }
    const controller = stormy && this.#chance(0.1) ? new AbortController() : undefined;
    if (controller) clock.sleep(this.#below(30)).then(() => controller.abort());
    return from.service.request(model.verbs[kind], parcel, to, {
      timeoutMs,
      connection,
      headers,
      signal: controller?.signal,
    }).then(onReply, onFailure);
  }

  /** A stream may fail, but one that ends must be whole. */
  async #stream() {
    const data = fillerOf({ serial: this.#below(1000), size: this.#below(300_000) });
    try {
      const { readable, writable } = await this.#pick(this.#processes).service.openStream(
        "echo",
        this.#pick(this.#processes).service.address,
      );
      ReadableStream.from([data]).pipeTo(writable).catch(() => {});
      const echo = Buffer.concat(await Array.fromAsync(readable));
      this.model.expect(echo.equals(data), "a stream ended with wrong bytes");
    } catch (error) {
      this.model.expect(error instanceof RequestFailure, `a stream failed with ${error}`);
    }
  }

  async #disturb() {
    const { network } = this;
    const index = this.#below(this.#processes.length);
    const { service } = this.#processes[index];
    const peer = this.#pick(this.#processes).service.address;
    const wire = this.#pick(network.connections);
    await this.#pick([
      () => network.partition(service.address.split(":")[0], peer.split(":")[0]),
      () => network.heal(),
      () => network.heal(),
      () => wire?.reset(),
      () => wire && (wire.stalled = true),
      () => service.interruptOutbound(peer),
      () => service.removeInbound(peer),
      () =>
        this.#work.push(
          service.closeOutbound(peer, { graceful: this.#chance(0.5), timeoutMs: 200 }),
        ) && (this.#processes[index].forgetful = true),
      async () => {
        await service.shutdown({ graceful: this.#chance(0.5), timeoutMs: 100 });
        assertIdle(service);
        await this.#start(index);
      },
    ])();
  }

  #chance(rate: number) {
    return this.network.random() < rate;
  }

  #below(limit: number) {
    return Math.floor(this.network.random() * limit);
  }

  #pick<T>(choices: readonly T[]): T {
    return choices[this.#below(choices.length)];
  }
}

/** Runs one seed, and returns its model. It throws if anything was wrong. */
export async function simulate(seed: number): Promise<Model> {
  const simulation = new Simulation(seed);
  const { violations } = simulation.model;
  await simulation.network.clock.run(() => simulation.run(), 600_000).catch((error) =>
    violations.push(error.stack)
  );
  if (violations.length === 0) return simulation.model;
  throw new Error(
    `${violations.slice(0, 5).join("\n")}\nReplay it with: deno task simulate --seed ${seed}`,
  );
}
