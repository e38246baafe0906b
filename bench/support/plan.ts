// What the comparison measures. A row's name ends with its runtime, and then any variant.

import { ITEMS_PER_BURST, SUBSCRIBERS } from "../peers/fan.ts";
import { ITEMS_PER_CALL } from "../peers/items.ts";
import { CAPACITY, USEFUL_MS } from "../peers/overload.ts";
import { cassandra, type Contender, nats, on, type Runtime } from "./contenders.ts";
import type { Load, Result } from "./load.ts";

const MiB = 2 ** 20;
const RUNTIMES: readonly Runtime[] = ["Deno", "Node", "Bun"];

export const OURS = "internode";

/** It shows what a runtime allows, and is no peer that a program could use in this library's place. */
export const TLS_SOCKET = "bare TLS socket";

/** Whether a row runs this library. */
export const isOurs = (row: string): boolean => row.startsWith(OURS);

export interface Row {
  readonly contender: Contender;
  readonly load: Omit<Load, "durationMs">;
  /** Whether one pair of processes serves all the rounds, one after another. */
  readonly slowToStart?: boolean;
}

export interface Scenario {
  title: string;
  unit: string;
  lowerIsBetter?: boolean;
  figure(result: Result): number;
  /** Whether the processor time of a request says anything. */
  showsProcessor?: boolean;
  rounds: number;
  durationMs: number;
  /** If set, a measurement is the median of this many slices of `durationMs`, which hides a short stall. */
  slices?: number;
  /** The fewest requests that warm a pair up. The engines optimise a function after a number of calls. */
  warmUpRequests?: number;
  /** A fixed time for the warm-up. Without it, each pair is warmed until its rate is steady. */
  warmUpMs?: number;
  rows: Record<string, Row>;
}

type Contenders = Record<string, Contender>;

function rows(load: Row["load"], contenders: Contenders): Scenario["rows"] {
  return Object.fromEntries(
    Object.entries(contenders).map(([name, contender]) => [name, { contender, load }]),
  );
}

/** One contender on each runtime. */
function everywhere(name: string, peer: string, variant: string): Contenders {
  return Object.fromEntries(
    RUNTIMES.map((runtime) => [`${name} (${runtime})`, on(runtime, peer, variant)]),
  );
}

/** Variants of this library on Deno. */
function ours(peer: string, ...variants: string[]): Contenders {
  return Object.fromEntries(
    variants.map((variant) => [`${OURS} (Deno), ${variant}`, on("Deno", peer, variant)]),
  );
}

/** This library and the fastest peer of each runtime, under TLS. */
function deployed(payload: "json" | "bytes"): Contenders {
  return {
    ...everywhere(OURS, "options", `deployed, ${payload}`),
    "WebSocket (Deno)": on("Deno", "websocket", payload),
    "ws (Node)": on("Node", "ws", payload),
    "WebSocket (Bun)": on("Bun", "bun_websocket", payload),
    ...everywhere(TLS_SOCKET, "tls_socket", payload),
  };
}

const FULL_FEATURED: Contenders = {
  "nats.js (Deno)": nats("deployed"),
  "grpc-js (Deno)": on("Deno", "grpc", "deployed"),
};

const OVERLOADED: Contenders = {
  [`${OURS} (Deno)`]: on("Deno", "options", "overload"),
  "WebSocket (Deno)": on("Deno", "websocket", "overload"),
  "nats.js (Deno)": nats("overload"),
  "grpc-js (Deno)": on("Deno", "grpc", "overload"),
  [`${OURS} (Deno), pool`]: on("Deno", "options", "pool"),
  "grpc-js (Deno), pool": on("Deno", "grpc", "pool"),
};

const natsTopic = (clients: string): Contender =>
  nats(clients, (setup) => on("Node", "topic_nats", setup));

const small = (inFlight: number): Row["load"] => ({ size: 128, inFlight });

/** What the scenarios that count requests have in common. */
const RATE = {
  unit: "requests/s",
  figure: ({ rate }: Result): number => rate,
  showsProcessor: true,
  rounds: 3,
  durationMs: 1000,
};

/** The scenarios that the README reports are measured with more care. */
const HEADLINE_RATE = { ...RATE, rounds: 5, slices: 5, durationMs: 250 };

const SLOWEST_PERCENT = {
  unit: "ms, 99th percentile",
  lowerIsBetter: true,
  figure: ({ p99 }: Result): number => p99 / 1000,
  rounds: 3,
};

export const SCENARIOS = {
  deployed: {
    ...HEADLINE_RATE,
    title: "As deployed: 128 B, 256 in flight",
    rows: rows(small(256), { ...deployed("json"), ...FULL_FEATURED }),
  },
  single: {
    ...HEADLINE_RATE,
    rounds: 3,
    warmUpRequests: 36_000,
    title: "As deployed: 128 B, one in flight",
    rows: rows(small(1), { ...deployed("json"), ...FULL_FEATURED }),
  },
  large: {
    ...HEADLINE_RATE,
    title: "As deployed: 1 MiB, 4 in flight",
    rows: rows({ size: MiB, inFlight: 4 }, {
      ...deployed("bytes"),
      [`${OURS} (Node), pooledBytes`]: on("Node", "options", "deployed, pooledBytes"),
    }),
  },
  overload: {
    title: `Overload: a handler that computes or waits for a pool, and ${USEFUL_MS} ms to answer`,
    unit: "answers/s",
    figure: ({ rate }) => rate,
    rounds: 1,
    durationMs: 3000,
    warmUpMs: 400,
    rows: Object.fromEntries(
      Object.entries(OVERLOADED).flatMap(([name, contender]) =>
        [0.8, 2, 4].map((times) => [
          `${name}, ${times} times`,
          { contender, load: { ...small(0), offered: times * CAPACITY, overload: true } },
        ])
      ),
    ),
  },
  options: {
    ...RATE,
    title: "Without TLS: the bare call, and one option at a time. 128 B, 256 in flight",
    rows: {
      ...rows(small(256), {
        [`${OURS} (Deno)`]: on("Deno", "options", "plain"),
        ...ours("options", "a signal", "a header", "interceptors", "fanOut to 3", "OpenTelemetry"),
      }),
      "Cassandra (Java)": { contender: cassandra, load: small(256), slowToStart: true },
    },
  },
  scale: {
    ...RATE,
    title: "Many peers, with 16 requests of 128 B in flight to each",
    rows: {
      ...rows(small(160), ours("internode", "10 peers")),
      ...rows(small(16_000), ours("internode", "1000 peers")),
    },
  },
  feed: {
    title: "A series of 128 B replies: a feed, and server streaming",
    unit: "items/s",
    figure: ({ rate }) => rate * ITEMS_PER_CALL,
    rounds: 3,
    durationMs: 1000,
    rows: rows(small(1), {
      [`${OURS} (Deno)`]: on("Deno", "feed"),
      "grpc-js (Deno)": on("Deno", "grpc", "items"),
    }),
  },
  topic: {
    title: "A topic with 1,000 subscribers: 128 B items, published ten at a time",
    unit: "deliveries/s",
    figure: ({ rate }) => rate * ITEMS_PER_BURST * SUBSCRIBERS,
    rounds: 3,
    durationMs: 1000,
    rows: rows(small(2), {
      [`${OURS} (Node)`]: on("Node", "topic", "1000"),
      "nats.js (Node)": natsTopic("1000"),
      "ws (Node)": on("Node", "topic_ws"),
      [`${OURS} (Node), all in one client`]: on("Node", "topic", "1"),
      "nats.js (Node), all in one client": natsTopic("1"),
    }),
  },
  urgent: {
    ...SLOWEST_PERCENT,
    title: "Urgent requests beside 16 MiB messages",
    durationMs: 2000,
    warmUpMs: 1000,
    rows: rows({ size: 16 * MiB, inFlight: 4, urgentEveryMs: 5 }, {
      [`${OURS} (Deno)`]: on("Deno", "internode"),
      "WebSocket (Deno)": on("Deno", "websocket"),
    }),
  },
  workers: {
    ...RATE,
    title: "On the main thread and on workers: 128 B, 256 in flight, by what a handler computes",
    rows: rows(
      small(256),
      ours("workers", ...[0, 5].flatMap((ms) => [`${ms} ms, main thread`, `${ms} ms, 2 threads`])),
    ),
  },
} satisfies Record<string, Scenario>;

/** A row of the README's table: this library on one runtime, beside the best of its peers there. */
export interface Headline {
  readonly label: string;
  readonly scenario: Scenario;
  readonly runtime: Runtime;
  /** What follows the runtime in the names of the rows that it compares. */
  readonly variant?: string;
  readonly unit?: string;
}

const onEach = (label: string, scenario: Scenario): Headline[] =>
  RUNTIMES.map((runtime) => ({ label, scenario, runtime }));

export const HEADLINES: Headline[] = [
  ...onEach("128 B requests a second, 256 in flight", SCENARIOS.deployed),
  ...onEach("128 B requests a second, one in flight", SCENARIOS.single),
  ...onEach("1 MiB requests a second", SCENARIOS.large),
  {
    label: `Timely answers a second, of ${2 * CAPACITY} asked and ${CAPACITY} possible`,
    scenario: SCENARIOS.overload,
    runtime: "Deno",
    variant: ", 2 times",
  },
  {
    label: "An urgent request beside 16 MiB messages, 99th percentile",
    scenario: SCENARIOS.urgent,
    runtime: "Deno",
    unit: " ms",
  },
  { label: "A series of replies: 128 B items a second", scenario: SCENARIOS.feed, runtime: "Deno" },
  {
    label: "A topic with 1,000 clients: deliveries a second",
    scenario: SCENARIOS.topic,
    runtime: "Node",
  },
];
