// What the comparison measures.

import { ITEMS_PER_BURST, SUBSCRIBERS } from "../peers/fan.ts";
import { ITEMS_PER_CALL } from "../peers/items.ts";
import { CAPACITY, USEFUL_MS } from "../peers/overload.ts";
import { cassandra, type Contender, nats, on, onDeno } from "./contenders.ts";
import type { Load, Result } from "./load.ts";

const MiB = 2 ** 20;

export const OURS = "internode";
const SOCKET = "bare socket";
const TLS_SOCKET = "bare node:tls socket";
const JAVA = "Cassandra (Java)";
const JAVA_INLINE = "Cassandra (Java), no stages";
export const JVMS = [JAVA, JAVA_INLINE];
/** The peers that are also measured as deployed, and under overload. */
export const PEERS = ["WebSocket", "nats.js", "grpc-js"];
const JS_PEERS = [...PEERS, "fetch", "zeromq (Node)", "ws (Node)"];
const RUNTIMES = ["Node", "Node 22", "Bun"].map((runtime) => `${OURS} (${runtime})`);
const LARGE_ELSEWHERE = (["Node", "Bun"] as const).flatMap((runtime) =>
  ["pooledBytes", "tls"].map((variant): [string, Contender] => [
    `${OURS} (${runtime}), ${variant}`,
    on(runtime === "Node" ? "the newest Node" : runtime, "internode", variant),
  ])
);
const OPTIONS = [
  "plain",
  "a signal",
  "a header",
  "interceptors",
  "a stage",
  "all five",
  "parent",
  "notify",
  "fanOut to 1",
  "fanOut to 3",
  "OpenTelemetry",
];

/** The contenders for a topic. All run on Node, which `ws` needs, and this library on Deno too. */
const TOPICS: Record<string, Contender> = {
  ...Object.fromEntries(["1", "1000"].flatMap((clients) => {
    const name = `topic, ${clients === "1" ? "one client" : "1,000 clients"}`;
    return [
      [`${OURS} (Node), ${name}`, on("the newest Node", "topic", clients)],
      [`${OURS}, ${name}`, onDeno("topic", clients)],
      [
        `nats.js (Node), ${name}`,
        nats(clients, (setup) => on("the newest Node", "topic_nats", setup)),
      ],
    ];
  })),
  "ws (Node), topic, 1,000 clients": on("the newest Node", "topic_ws"),
};

/** Whether a contender runs this library. */
export const isOurs = (contender: string): boolean => contender.startsWith(OURS);

export const CONTENDERS: Record<string, Contender> = {
  [OURS]: onDeno("internode"),
  [SOCKET]: onDeno("socket"),
  [TLS_SOCKET]: onDeno("tls_socket"),
  "WebSocket": onDeno("websocket"),
  "fetch": onDeno("fetch"),
  "grpc-js": onDeno("grpc"),
  "nats.js": nats(),
  "zeromq (Node)": on("the newest Node", "zeromq"),
  "ws (Node)": on("the newest Node", "ws"),
  [`${OURS} (Node)`]: on("the newest Node", "internode"),
  [`${OURS} (Node 22)`]: on("Node 22", "internode"),
  [`${OURS} (Bun)`]: on("Bun", "internode"),
  [`${OURS}, feed`]: onDeno("feed"),
  "grpc-js, pool": onDeno("grpc", "pool"),
  ...TOPICS,
  "grpc-js, server stream": onDeno("grpc", "items"),
  [JAVA]: cassandra(false),
  [JAVA_INLINE]: cassandra(true),
  [`${OURS} (Node), deployed, json`]: on("the newest Node", "options", "deployed, json"),
  ...Object.fromEntries([
    ...LARGE_ELSEWHERE,
    ...[...OPTIONS, "deployed, json", "deployed, cbor", "overload", "pool"].map((
      variant,
    ) => [`${OURS}, ${variant}`, onDeno("options", variant)]),
    ...["deployed", "overload"].flatMap((variant) => [
      [`WebSocket, ${variant}`, onDeno("websocket", variant)],
      [`nats.js, ${variant}`, nats(variant)],
      [`grpc-js, ${variant}`, onDeno("grpc", variant)],
    ]),
  ]),
  ...Object.fromEntries(
    [
      "stream",
      "byob stream",
      "pooledBytes",
      "tls",
      "tls, pooledBytes",
      "lz4",
      "lz4, pooledBytes",
      "json",
      "cbor",
      "10 peers",
      "100 peers",
      "1000 peers",
    ].map((
      variant,
    ) => [`${OURS}, ${variant}`, onDeno("internode", variant)]),
  ),
  ...Object.fromEntries(
    [0, 5, 200].flatMap((ms) => [`${ms} ms, main thread`, `${ms} ms, 2 threads`]).map((
      variant,
    ) => [`${OURS}, ${variant}`, onDeno("workers", variant)]),
  ),
};

export interface Scenario {
  title: string;
  unit: string;
  lowerIsBetter?: boolean;
  figure(result: Result): number;
  /** A second column. */
  also?: Pick<Scenario, "unit" | "figure">;
  /** Its share of a run, start and warm-up included. */
  seconds: number;
  durationMs: number;
  /** How many pairs of processes take turns for each row, where two alike differ much. */
  pairs?: number;
  /** Whether it takes over the processes of the scenario before it, which are warm. */
  follows?: boolean;
  warmUpMs?: number;
  leadInMs?: number;
  /** A row's contender, and its load. Ratios are to the first row. */
  rows: Record<string, readonly [string, Omit<Load, "durationMs">]>;
}

function rows(load: Omit<Load, "durationMs">, ...names: string[]): Scenario["rows"] {
  return Object.fromEntries(names.map((name) => [name, [name, load]]));
}

const ours = (...variants: string[]) => variants.map((variant) => `${OURS}, ${variant}`);
const small = (inFlight: number) => ({ size: 128, inFlight });
const LARGE = { size: MiB, inFlight: 4 };

/** Rows of this library that are named by their variants alone. */
function variants(load: Omit<Load, "durationMs">, ...names: string[]): Scenario["rows"] {
  return Object.fromEntries(names.map((name) => [name, [`${OURS}, ${name}`, load]]));
}

const deployed = (load: Omit<Load, "durationMs">): Scenario["rows"] => ({
  [OURS]: [`${OURS}, deployed, json`, load],
  [`${OURS}, cbor`]: [`${OURS}, deployed, cbor`, load],
  [`${OURS} (Node)`]: [`${OURS} (Node), deployed, json`, load],
  ...Object.fromEntries(PEERS.map((name) => [name, [`${name}, deployed`, load]])),
});

export const SCENARIOS = {
  deployed: {
    title: "As deployed, 256 in flight",
    unit: "requests/s",
    figure: ({ rate }) => rate,
    seconds: 55,
    durationMs: 500,
    rows: deployed(small(256)),
  },
  steady: {
    title: "As deployed, 500 requests a second",
    unit: "µs, median",
    lowerIsBetter: true,
    figure: ({ p50 }) => p50,
    also: { unit: "µs, 99th percentile", figure: ({ p99 }) => p99 },
    seconds: 42,
    follows: true,
    durationMs: 1000,
    leadInMs: 100,
    rows: deployed({ ...small(0), offered: 500 }),
  },
  overload: {
    title: `Overload: a handler that computes or waits for a pool, and ${USEFUL_MS} ms to answer`,
    unit: "answers/s",
    figure: ({ rate }) => rate,
    seconds: 150,
    durationMs: 3000,
    warmUpMs: 400,
    leadInMs: 0,
    rows: Object.fromEntries([
      ...[OURS, ...PEERS].map((name) => [name, `${name}, overload`]),
      ...[OURS, "grpc-js"].map((name) => [`${name}, pool`, `${name}, pool`]),
    ].flatMap(([name, contender]) =>
      [0.8, 2, 4].map((load) => [
        `${name}, ${load} times`,
        [contender, { ...small(0), offered: load * CAPACITY, overload: true }],
      ])
    )),
  },
  options: {
    title: "What each option costs: 128 B, 256 in flight",
    unit: "calls/s",
    figure: ({ rate }) => rate,
    seconds: 80,
    durationMs: 400,
    warmUpMs: 3000,
    rows: variants(small(256), ...OPTIONS),
  },
  small: {
    title: "The bare call: 128 B, 256 in flight",
    unit: "requests/s",
    figure: ({ rate }) => rate,
    seconds: 155,
    durationMs: 400,
    rows: {
      ...rows(
        small(256),
        OURS,
        ...ours("tls", "json", "cbor"),
        ...RUNTIMES,
        ...JS_PEERS,
        JAVA,
        JAVA_INLINE,
      ),
      ...rows({ ...small(256), text: true }, ...ours("lz4")),
    },
  },
  latency: {
    title: "The bare call: 128 B, one in flight",
    unit: "µs, median round trip",
    lowerIsBetter: true,
    figure: ({ p50 }) => p50,
    seconds: 48,
    follows: true,
    durationMs: 250,
    leadInMs: 100,
    rows: rows(
      small(1),
      OURS,
      ...ours("tls", "lz4"),
      SOCKET,
      ...RUNTIMES,
      ...JS_PEERS,
      JAVA,
      JAVA_INLINE,
    ),
  },
  large: {
    title: "1 MiB, 4 in flight",
    unit: "MiB/s each way",
    pairs: 3,
    figure: ({ rate }) => rate,
    seconds: 160,
    durationMs: 400,
    warmUpMs: 800,
    leadInMs: 100,
    rows: {
      ...rows(
        LARGE,
        OURS,
        ...ours("pooledBytes", "stream", "byob stream", "tls", "tls, pooledBytes"),
        ...RUNTIMES,
        ...LARGE_ELSEWHERE.map(([name]) => name),
        SOCKET,
        TLS_SOCKET,
        ...JS_PEERS,
        JAVA,
        JAVA_INLINE,
      ),
      [`${OURS}, lz4, pooledBytes, random`]: [`${OURS}, lz4, pooledBytes`, LARGE],
      [`${OURS}, lz4, pooledBytes, text`]: [`${OURS}, lz4, pooledBytes`, { ...LARGE, text: true }],
    },
  },
  feed: {
    title: "A series of 128 B replies: a feed, and server streaming",
    unit: "items/s",
    figure: ({ rate }) => rate * ITEMS_PER_CALL,
    seconds: 12,
    durationMs: 400,
    rows: { [OURS]: [`${OURS}, feed`, small(1)], "grpc-js": ["grpc-js, server stream", small(1)] },
  },
  topic: {
    title: "A topic with 1,000 subscribers: 128 B items, published ten at a time",
    unit: "deliveries/s",
    figure: ({ rate }) => rate * ITEMS_PER_BURST * SUBSCRIBERS,
    seconds: 60,
    durationMs: 600,
    warmUpMs: 2000,
    rows: rows(small(2), ...Object.keys(TOPICS)),
  },
  urgent: {
    title: "Urgent requests beside 16 MiB messages",
    unit: "ms, 99th percentile",
    lowerIsBetter: true,
    figure: ({ p99 }) => p99 / 1000,
    seconds: 35,
    durationMs: 2000,
    warmUpMs: 1500,
    rows: rows(
      { size: 16 * MiB, inFlight: 4, urgentEveryMs: 5 },
      OURS,
      ...ours("pooledBytes"),
      "WebSocket",
    ),
  },
  scale: {
    title: "The cost of a 128 B request at scale",
    unit: "ns",
    lowerIsBetter: true,
    figure: ({ rate }) => 1e9 / rate,
    seconds: 45,
    durationMs: 800,
    rows: {
      "100 peers, 16 in flight each": [`${OURS}, 100 peers`, small(1600)],
      "1,000 peers, 16 in flight each": [`${OURS}, 1000 peers`, small(16_000)],
      "10 peers, 16 in flight each": [`${OURS}, 10 peers`, small(160)],
      "1,000 pending": [OURS, small(1000)],
      "10,000 pending": [OURS, small(10_000)],
    },
  },
  workers: {
    title: "Handlers that compute for 5 ms, 16 in flight",
    unit: "requests/s",
    figure: ({ rate }) => rate,
    seconds: 10,
    durationMs: 800,
    warmUpMs: 800,
    rows: variants(small(16), "5 ms, 2 threads", "5 ms, main thread"),
  },
  busy: {
    title: "Urgent requests beside handlers that compute for 200 ms",
    unit: "ms, 99th percentile",
    lowerIsBetter: true,
    figure: ({ p99 }) => p99 / 1000,
    seconds: 20,
    durationMs: 1500,
    warmUpMs: 400,
    leadInMs: 0,
    rows: variants({ ...small(2), urgentEveryMs: 5 }, "200 ms, 2 threads", "200 ms, main thread"),
  },
  hop: {
    title: "The cost of a 128 B request with an empty handler, on a worker or not",
    unit: "µs",
    lowerIsBetter: true,
    figure: ({ rate }) => 1e6 / rate,
    seconds: 18,
    durationMs: 400,
    warmUpMs: 2500,
    rows: {
      "main thread, 256 in flight": [`${OURS}, 0 ms, main thread`, small(256)],
      "2 threads, 256 in flight": [`${OURS}, 0 ms, 2 threads`, small(256)],
      "main thread, one in flight": [`${OURS}, 0 ms, main thread`, small(1)],
      "2 threads, one in flight": [`${OURS}, 0 ms, 2 threads`, small(1)],
    },
  },
} satisfies Record<string, Scenario>;

/** The rows of the README's table. */
export const HEADLINES: { label: string; scenario: Scenario; suffix?: string; unit?: string }[] = [
  { label: "As deployed: requests a second", scenario: SCENARIOS.deployed },
  {
    label: `Overload: timely answers a second, of ${2 * CAPACITY} asked and ${CAPACITY} possible`,
    scenario: SCENARIOS.overload,
    suffix: ", 2 times",
  },
  {
    label: "An urgent request beside 16 MiB messages, 99th percentile",
    scenario: SCENARIOS.urgent,
    unit: " ms",
  },
  { label: "The bare call: 128 B requests a second", scenario: SCENARIOS.small },
  { label: "The bare call: one round trip", scenario: SCENARIOS.latency, unit: " µs" },
  { label: "The bare call: 1 MiB requests a second", scenario: SCENARIOS.large },
  { label: "A series of replies: 128 B items a second", scenario: SCENARIOS.feed },
];
