// A small cluster under random traffic and a few kinds of fault, and then a calm.

import { ConnectionType } from "../../mod.ts";
import { budgets, times } from "../support/cluster.ts";
import { CONNECTIONS, expectAnswer, expectPeersUp, isDuplex, trustPeerUp } from "./calm.ts";
import { type Fault, FAULTS } from "./faults.ts";
import type { Plan } from "./model.ts";
import { MISHAPS } from "./parcel.ts";
import type { Process, Setup } from "./process.ts";
import { feedBurst } from "./feeds.ts";
import { addHooks, feed, PATIENT_MS, send, stream } from "./traffic.ts";
import { BALANCER, GROUP, SHORT_TIMEOUTS, type World } from "./world.ts";

/** What a storm concentrates on. */
export interface Focus {
  /** The kinds of fault, of which a run takes up to three. */
  faults: readonly Fault[];
  /** The address through which most calls go, if not a node's own. */
  front?: string;
  /** Whether there are old versions, nodes without duplex, tiny budgets, hooks and mishaps. */
  rough?: boolean;
  /** Whether there are streams and feeds. */
  streams?: boolean;
}

/** Faults that lose nothing. */
const GENTLE: readonly Fault[] = ["restart", "close", "interrupt", "rename"];

const STEPS = 14;
const NARROW = budgets(2048, 80_000);

export class Storm {
  readonly #world: World;
  readonly #focus: Focus;
  readonly #faults: Fault[];
  readonly #limits;
  /** Whether nodes have little room for what comes in, and so push back. */
  readonly #narrow: boolean;
  readonly #timeouts;
  readonly #mixedVersions: boolean;
  /** How often a payload is large. */
  readonly #largeRate: number;
  /** Few hosts talk, so that the faults meet their messages. */
  readonly #routes: { host: number; to: string }[] = [];
  #raging = true;

  constructor(world: World, focus: Focus) {
    this.#world = world;
    this.#focus = focus;
    this.#faults = world.some(focus.faults, 1 + world.below(3));
    this.#limits = focus.rough
      ? budgets(world.pick([2048, 20_000]), 160_000, world.pick([160_000, 400_000]))
      : undefined;
    this.#narrow = world.chance(0.3);
    // Without duplex, or after damage, the default timeouts make for a long wait.
    this.#timeouts = focus.rough || world.chance(0.7) ? SHORT_TIMEOUTS : {};
    // Versions before 12 and unprotected frames have no checksum, so flips would get through.
    this.#mixedVersions = !!focus.rough && !this.#faults.includes("flips") && world.chance(0.5);
    this.#largeRate = world.pick([0, 0, 0.1]);
  }

  async run() {
    const world = this.#world;
    const { front } = this.#focus;
    world.model.note(`faults: ${this.#faults}`);
    for (let left = 2 + world.below(2); left > 0; left--) await world.start(this.#setup(false));
    if (world.chance(0.5)) await world.start(this.#setup(true));
    for (let left = 1 + world.below(3); left > 0; left--) {
      const host = this.#routes.length === 0 ? world.all.length - 1 : world.below(world.all.length);
      const direct = front === undefined || this.#routes.length > 0 && world.chance(0.5);
      this.#routes.push({ host, to: direct ? world.pick(world.nodes).address : front });
    }
    await this.#rage();

    world.model.note("calm");
    const stop = trustPeerUp(world);
    await expectPeersUp(world);
    await Promise.all(this.#routes.map(({ host, to }) => expectAnswer(world, world.all[host], to)));
    stop();
    await world.finish();
    if (!this.#focus.rough) this.#checkProgress();
  }

  /** Resolves when the last fault has ended. */
  async #rage() {
    const world = this.#world;
    const faults: unknown[] = [];
    const hooked = new Set<Process>();
    for (let step = 0; step < STEPS; step++) {
      const { host, to } = world.pick(this.#routes);
      const from = world.all[host];
      if (this.#focus.rough && !hooked.has(from) && hooked.add(from) && world.chance(0.4)) {
        addHooks(world, from, () => this.#raging && send(world, from, to, this.#plan(to)));
      }
      if (step > 1 && world.chance(0.3)) faults.push(this.#strike(from, to));
      else if (from.awake) this.#use(from, to);
      await world.sleep(world.pick([0, 1, 5, 5, 40, 40, 250]));
    }
    this.#raging = false;
    await Promise.all(faults);
  }

  #strike(from: Process, to: string) {
    const world = this.#world;
    const fault = world.pick(this.#faults);
    const byCaller = /close|interrupt/i.test(fault) || world.chance(0.3);
    const process = byCaller
      ? from
      : world.nodes.find(({ address }) => address === to) ?? world.pick(world.nodes);
    if (!process.awake) return;
    const peer = to === GROUP ? world.pick(world.nodes).address : to;
    const ms = world.pick([20, 200, 700, 2000]);
    world.model.note(`FAULT ${fault} at ${process.name}, for ${ms} ms`);
    world.model.count(fault);
    world.linksDisturbed = true;
    const next = () => this.#setup(!!process.setup.client);
    return FAULTS[fault]({ world, process, peer, ms, next });
  }

  #use(from: Process, to: string) {
    const world = this.#world;
    if (!this.#focus.streams || world.chance(0.5)) {
      times(world.pick([1, 1, 2, 6]), () => send(world, from, to, this.#plan(to)));
    } else if (to !== GROUP && world.chance(0.3)) {
      world.spawn(stream(world, from, to, world.below(world.pick([3000, 3000, 300_000]))));
    } else if (to !== GROUP && world.chance(0.4)) {
      world.spawn(feedBurst(world, from, to));
    } else {
      world.spawn(feed(world, from, to, {
        count: world.below(8),
        size: world.pick([1, 1, 300, 300, 40_000]),
        gapMs: world.pick([0, 5, 60]),
        fails: world.chance(0.15),
      }));
    }
    if (this.#limits) world.model.checkBudgets(from.service, this.#limits, isDuplex(from));
    for (const node of this.#limits ? world.nodes : []) {
      if (node.address === to) {
        world.model.checkBudgets(node.service, this.#limits!, isDuplex(node));
      }
    }
  }

  #setup(client: boolean): Setup {
    const world = this.#world;
    const limits = this.#limits;
    const max = this.#mixedVersions && !client ? 10 + world.below(4) : 12 + world.below(2);
    const unprotected = this.#faults.includes("flips") ? "crc" : "unprotected";
    return {
      client,
      processor: this.#faults.includes("freeze"),
      watches: world.chance(0.6),
      duplex: client || !this.#focus.rough || world.chance(0.75),
      framing: world.pick(["crc", "lz4", unprotected]),
      acceptVersions: { min: this.#mixedVersions ? 10 : 12, max },
      limits: { inbound: limits ?? (this.#narrow ? NARROW : undefined), outbound: limits },
      stages: { narrow: 1 + world.below(3) },
      timeouts: this.#timeouts,
    };
  }

  #plan(to: string): Partial<Plan> {
    const world = this.#world;
    const { rough } = this.#focus;
    const size = () =>
      world.chance(this.#largeRate)
        ? 66_000 + world.below(rough ? world.pick([1000, 80_000]) : 1000)
        : 1 + world.below(world.pick([20, 300, rough ? 9000 : this.#narrow ? 50_000 : 300]));
    const other = to === GROUP ? "idempotent" : "oneWay";
    const mishaps = rough ? MISHAPS : ["handler", "decline"] as const;
    const mishap = world.chance(0.1) ? world.pick(mishaps) : undefined;
    const hinted = mishap === undefined ? ["write", "fanOut"] as const : [];
    const how = world.pick(["callback", "request", "request", "request", "request", ...hinted]);
    return {
      verb: world.pick(["plain", "plain", "urgent", "staged", other]),
      how,
      size: size(),
      replySize: size(),
      connection: world.chance(0.5) ? ConnectionType.SMALL : world.pick(CONNECTIONS),
      timeoutMs: world.pick(
        rough ? [1, 30, 300, 1500, 1500] : [30, 300, ...times(4, () => PATIENT_MS)],
      ),
      handlerMs: world.pick([0, 0, 0, 5, 5, 300]),
      processorMs: this.#faults.includes("freeze") ? world.pick([0, 0, 8]) : 0,
      mishap,
      failFast: world.chance(0.15),
      abortAfterMs: world.chance(0.1) ? world.pick([0, 10, 30, 200]) : undefined,
      waitMs: rough && world.chance(0.1) ? world.pick([0, 20, 500]) : undefined,
    };
  }

  /** Between duplex nodes with room for their replies, the fate of every request comes to be known. */
  #checkProgress() {
    const { model, history } = this.#world;
    // Behind a balancer, a process whose links have all been given up may not be found again.
    const unlinked = this.#focus.front === BALANCER && this.#faults.includes("interrupt");
    const gentle = !unlinked && this.#faults.every((fault) => GENTLE.includes(fault));
    for (const { serial, from, timeoutMs, outcomes: [outcome], failure } of model.sent) {
      if (timeoutMs !== PATIENT_MS) continue;
      model.expect(outcome !== "TIMEOUT", `request ${serial} waited for its deadline`);
      const callerEnded = history.some(({ name, ended }) => name === from && ended);
      model.expect(
        !gentle || callerEnded || outcome !== "CLOSED" || !failure!.mayHaveRun,
        `request ${serial} was left in doubt by a graceful close`,
      );
    }
  }
}
