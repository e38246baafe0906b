// One seeded run: a cluster under random traffic and faults, then a calm in which all must work.

import { Buffer } from "node:buffer";
import {
  ConnectionType,
  Message,
  MessagingService,
  noReply,
  type RequestCallback,
  RequestFailure,
} from "../../mod.ts";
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
  ip: string;
  kind: "duplex" | "one-way" | "client";
  /** Whether a client can talk to it. */
  takesClients: boolean;
  calls: number;
  answers: number;
  /** Whether it has closed a peer, whose row of counters goes with it. */
  forgetful: boolean;
}

class Simulation {
  readonly model = new Model();
  readonly network: MemoryNetwork;
  readonly #processes: Process[] = [];
  readonly #clients: Process[] = [];
  readonly #work: Promise<unknown>[] = [];
  readonly #limits;
  readonly #flips: boolean;
  readonly #mixedVersions: boolean;
  #starts = 0;
  #stormy = true;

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
    for (let index = 0, count = this.#below(3); index < count; index++) {
      await this.#start(index, true);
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
        const [from, to] = [this.#pick(this.#all), this.#pick(this.#processes)];
        times(
          this.#pick([1, 1, 3, 12]),
          () => this.#work.push(this.#send(from, to.service.address, true)),
        );
        for (const { service, kind } of [from, to]) {
          model.checkBudgets(service, this.#limits, kind === "duplex");
        }
      }
      await clock.sleep(this.#pick([0, 1, 5, 40]));
    }

    Object.assign(network.faults, { flipRate: 0, resetRate: 0, stallRate: 0 });
    network.heal();
    this.#stormy = false;
    await Promise.all(this.#work);
    await clock.sleep(20_000);
    for (const from of this.#all) {
      for (const to of this.#processes) {
        await this.#send(from, to.service.address, false);
        model.expect(
          model.sent.at(-1)!.outcomes[0] ===
            (from.kind === "client" && !to.takesClients ? "CLOSED" : "OK"),
          `in the calm, ${from.name} to ${to.name} gave ${model.sent.at(-1)!.outcomes}`,
        );
      }
    }
    await clock.sleep(20_000);
    for (const { service, calls, answers, forgetful } of this.#all) {
      assertIdle(service);
      model.checkCounters(service, calls + answers, forgetful || this.#clients.length > 0);
    }
    model.checkEndings();
    await Promise.all(this.#all.map(({ service }) => service.shutdown()));
    await clock.sleep(1000);
    model.expect(network.connections.length === 0, "a socket is left open");
    model.expect(clock.pendingTimers === 0, "a timer is left");
  }

  get #all() {
    return [...this.#processes, ...this.#clients];
  }

  async #start(index: number, isClient = false) {
    const { model, network } = this;
    const skewMs = this.#pick([0, 0, 60_000, -60_000]);
    const ip = `127.0.${isClient ? 2 : 1}.${index + 1}`;
    const kind = isClient
      ? "client"
      : this.#pick(["duplex", "duplex", "duplex", "one-way"] as const);
    const max = this.#mixedVersions && !isClient ? 10 + this.#below(4) : 12 + this.#below(2);
    const service = new MessagingService({
      ...network.host(ip),
      clock: network.clock.skewed(() => skewMs),
      framing: this.#pick(this.#flips ? ["crc", "lz4"] : ["crc", "lz4", "unprotected"] as const),
      acceptVersions: { min: this.#mixedVersions ? 10 : 12, max },
      duplex: kind !== "one-way",
      limits: { inbound: this.#limits, outbound: this.#limits },
      stages: { narrow: 1 + this.#below(3) },
      timeouts: TIMEOUTS,
      onHint: ({ payload }, to) => model.onHint(payload as Parcel, to),
    });
    const process: Process = (isClient ? this.#clients : this.#processes)[index] = {
      service,
      name: `${ip}#${this.#starts++}`,
      ip,
      kind,
      takesClients: kind === "duplex" && max >= 12,
      calls: 0,
      answers: 0,
      forgetful: false,
    };
    if (this.#chance(0.6)) this.#watchPresence(process);
    if (this.#chance(0.4)) this.#addHooks(process);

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
      service.handle(verb as typeof model.verbs.plain, (parcel, context) => {
        const { from, timeLeftMs } = context;
        const single = [...open].every(([key, count]) => !key.startsWith(from) || count <= 1);
        model.onRun(parcel, service.address, single ? `${process.name} ${epoch}` : "", timeLeftMs);
        const { fault, handlerMs = 0, oneWay } = model.sent[parcel.serial] ?? {};
        const answer = () => {
          if (fault === "handler") throw new Error("planned");
          if (fault === "silence") return noReply;
          if (!oneWay && !context.signal.aborted) process.answers++;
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
    if (!isClient) await service.listen();
  }

  #watchPresence({ service, name }: Process) {
    const up = new Set<string>();
    service.on("peerUp", ({ peer }) => {
      this.model.expect(!up.has(peer), `${name} heard peerUp twice for ${peer}`);
      up.add(peer);
    });
    service.on(
      "peerDown",
      ({ peer }) =>
        this.model.expect(up.delete(peer), `${name} heard peerDown for ${peer}, which was not up`),
    );
  }

  /** Interceptors that wait or retry, and hooks that call back into their service. */
  #addHooks(process: Process) {
    const { service } = process;
    const { model, network: { clock } } = this;
    service.intercept({
      async request({ headers }, next) {
        if (headers.has("wait")) await clock.sleep(Number(headers.get("wait")));
        return await next().catch((error) =>
          error.mayHaveRun === false && headers.has("wait") ? next() : Promise.reject(error)
        );
      },
    });
    let left = 10;
    const send = () => {
      if (left-- > 0 && this.#stormy) {
        this.#work.push(this.#send(process, this.#pick(this.#processes).service.address, true));
      }
      return true;
    };
    for (const event of ["overload", "disconnect", "handlerError"] as const) {
      service.on(event, send);
    }
    service.latencySubscribers.add(() => this.#chance(0.2) && send());
    service.inboundSink.add(() => !this.#chance(0.1) || send());
    service.onHint = ({ payload }, to) => (model.onHint(payload as Parcel, to), send());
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
    const waitMs = stormy && this.#chance(0.1) ? this.#pick([0, 20, 500]) : undefined;
    model.sent.push({
      lane: `${from.name} ${to} ${connection}`,
      to,
      size,
      sentAt: clock.now(),
      timeoutMs,
      handlerMs: this.#pick([0, 0, 0, 5, 400, kind === "urgent" && stormy ? 2500 : 0]),
      fault: stormy && this.#chance(0.1) ? this.#pick(FAULTS) : undefined,
      ordered: kind !== "staged" && waitMs === undefined,
      oneWay: kind === "oneWay",
      runs: 0,
      outcomes: [],
    });
    // A request that an interceptor holds past its deadline is never a message.
    if (waitMs === undefined) from.calls++;
    const headers: Record<string, string> | undefined = waitMs === undefined
      ? this.#chance(0.1) ? { serial: `${serial}` } : undefined
      : { wait: `${waitMs}` };
    const sending = this.#call(from.service, kind, parcel, to, stormy, {
      timeoutMs,
      connection,
      headers,
    });
    // The caller reuses its value at once.
    Object.assign(parcel, { serial: -1, size: 0 });
    return sending;
  }

  #call(
    service: MessagingService,
    kind: keyof Model["verbs"],
    parcel: Parcel,
    to: string,
    stormy: boolean,
    { connection, ...options }: {
      timeoutMs: number;
      connection: ConnectionType;
      headers?: Record<string, string>;
    },
  ): Promise<unknown> {
    const { model, network: { clock } } = this;
    const { serial } = parcel;
    const sent = model.sent[serial];
    if (kind === "oneWay") {
      return Promise.resolve(
        service.notify(model.verbs.oneWay, parcel, to, { connection, ...options }),
      );
    }
    const verb = model.verbs[kind];
    const onReply = (reply: Parcel) => model.onReply(serial, reply, clock.now());
    const onFailure = (error: RequestFailure) =>
      model.onOutcome(serial, error.reason ?? error.name, clock.now(), error);
    const callback: RequestCallback<Parcel> = {
      onResponse: ({ payload }) => onReply(payload),
      onFailure: (_from, _reason, error) => onFailure(error),
    };
    const how = stormy
      ? this.#pick(["callback", "callback", "write", "fanOut", ...times(5, () => "request")])
      : "request";
    if (how === "callback") {
      service.sendWithCallback(Message.out(verb, parcel, options), to, callback, connection);
    } else if (how === "write" && !sent.fault) {
      Object.assign(sent, { hints: 0, ordered: false });
      service.sendWriteWithCallback(Message.out(verb, parcel, options), to, callback, true);
    } else if (how === "fanOut" && !sent.fault) {
      sent.hints = 0;
      return service.fanOut(verb, parcel, [to], { ...options, connection, allowHints: true })
        .then(([{ value }]) => onReply(value), (error) => onFailure(error.failures.get(to)));
    } else {
      const controller = stormy && this.#chance(0.15) ? new AbortController() : undefined;
      if (controller) clock.sleep(this.#pick([0, 10, 30, 200])).then(() => controller.abort());
      const failFast = stormy && this.#chance(0.2);
      return service.request(verb, parcel, to, {
        ...options,
        connection,
        failFast,
        signal: controller?.signal,
      }).then(onReply, onFailure);
    }
    return Promise.resolve();
  }

  /** A stream may fail, but one that ends must be whole. */
  async #stream() {
    const data = fillerOf({ serial: this.#below(1000), size: this.#below(300_000) });
    try {
      const { readable, writable } = await this.#pick(this.#all).service.openStream(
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
    const process = this.#pick(this.#all);
    const { service, ip, kind } = process;
    const index = (kind === "client" ? this.#clients : this.#processes).indexOf(process);
    const peer = this.#pick(this.#processes).service.address;
    const wire = this.#pick(network.connections);
    await this.#pick([
      () => network.partition(ip, peer, { oneWay: this.#chance(0.3) }),
      () => network.heal(),
      () => network.heal(),
      () => wire?.reset(),
      () => wire && (wire.stalled = true),
      () => service.interruptOutbound(peer),
      () => service.removeInbound(peer),
      () =>
        this.#work.push(
          service.closeOutbound(peer, { graceful: this.#chance(0.5), timeoutMs: 200 }),
        ) && (process.forgetful = true),
      async () => {
        await service.shutdown({ graceful: this.#chance(0.5), timeoutMs: 100 });
        assertIdle(service);
        await this.#start(index, kind === "client");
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
