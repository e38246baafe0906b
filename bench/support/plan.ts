// What the comparison measures, and the targets that it holds the results to.

import { cassandra, type Contender, nats, onDeno, zeromq } from "./contenders.ts";
import type { Load, Result } from "./load.ts";

const MiB = 2 ** 20;

export const OURS = "internode";
const SOCKET = "bare socket";
const JAVA = "Cassandra (Java)";
const JAVA_INLINE = "Cassandra (Java), no stages";
const JS_PEERS = ["WebSocket", "fetch", "grpc-js", "nats.js", "zeromq (Node)"];

export const CONTENDERS: Record<string, Contender> = {
  [OURS]: onDeno("internode"),
  [SOCKET]: onDeno("socket"),
  "two bare sockets": onDeno("socket", "two"),
  "WebSocket": onDeno("websocket"),
  "fetch": onDeno("fetch"),
  "grpc-js": onDeno("grpc"),
  "nats.js": nats,
  "zeromq (Node)": zeromq,
  [JAVA]: cassandra(false),
  [JAVA_INLINE]: cassandra(true),
  ...Object.fromEntries(
    ["stream", "byob stream", "freed", "tls", "lz4", "json", "10 peers", "100 peers"].map((
      variant,
    ) => [`${OURS}, ${variant}`, onDeno("internode", variant)]),
  ),
  ...Object.fromEntries(
    [0, 5, 200].flatMap((ms) => [`${ms} ms, main thread`, `${ms} ms, 2 threads`]).map((
      variant,
    ) => [variant, onDeno("workers", variant)]),
  ),
};

export interface Scenario {
  title: string;
  unit: string;
  lowerIsBetter?: boolean;
  figure(result: Result): number;
  durationMs: number;
  /** A row's contender, and its load. */
  rows: Record<string, readonly [string, Omit<Load, "durationMs">]>;
}

function rows(load: Omit<Load, "durationMs">, ...names: string[]): Scenario["rows"] {
  return Object.fromEntries(names.map((name) => [name, [name, load]]));
}

const ours = (...variants: string[]) => variants.map((variant) => `${OURS}, ${variant}`);
const small = (inFlight: number) => ({ size: 128, inFlight });
const LARGE = { size: MiB, inFlight: 4 };

export const SCENARIOS = {
  small: {
    title: "128 B, 256 in flight",
    unit: "requests/s",
    figure: ({ rate }) => rate,
    durationMs: 500,
    rows: {
      ...rows(small(256), OURS, ...ours("tls", "json"), ...JS_PEERS, JAVA, JAVA_INLINE),
      ...rows({ ...small(256), text: true }, ...ours("lz4")),
    },
  },
  latency: {
    title: "128 B, one in flight",
    unit: "µs, median round trip",
    lowerIsBetter: true,
    figure: ({ p50 }) => p50,
    durationMs: 300,
    rows: rows(
      small(1),
      OURS,
      ...ours("tls", "lz4"),
      SOCKET,
      "two bare sockets",
      ...JS_PEERS,
      JAVA,
      JAVA_INLINE,
    ),
  },
  large: {
    title: "1 MiB, 4 in flight",
    unit: "MiB/s each way",
    figure: ({ rate }) => rate,
    durationMs: 500,
    rows: {
      ...rows(
        LARGE,
        OURS,
        ...ours("stream", "byob stream", "freed", "tls"),
        SOCKET,
        ...JS_PEERS,
        JAVA,
        JAVA_INLINE,
      ),
      [`${OURS}, lz4, random bytes`]: [`${OURS}, lz4`, LARGE],
      [`${OURS}, lz4, text`]: [`${OURS}, lz4`, { ...LARGE, text: true }],
    },
  },
  urgent: {
    title: "Urgent requests beside 16 MiB messages",
    unit: "ms, 99th percentile",
    lowerIsBetter: true,
    figure: ({ p99 }) => p99 / 1000,
    durationMs: 2000,
    rows: rows({ size: 16 * MiB, inFlight: 4, urgentEveryMs: 5 }, OURS, "WebSocket"),
  },
  scale: {
    title: "The cost of a 128 B request at scale",
    unit: "ns",
    lowerIsBetter: true,
    figure: ({ rate }) => 1e9 / rate,
    durationMs: 500,
    rows: {
      "10 peers, 16 in flight each": [`${OURS}, 10 peers`, small(160)],
      "100 peers, 16 in flight each": [`${OURS}, 100 peers`, small(1600)],
      "1,000 pending": [OURS, small(1000)],
      "10,000 pending": [OURS, small(10_000)],
    },
  },
  workers: {
    title: "Handlers that compute for 5 ms, 16 in flight",
    unit: "requests/s",
    figure: ({ rate }) => rate,
    durationMs: 1000,
    rows: rows(small(16), "5 ms, 2 threads", "5 ms, main thread"),
  },
  busy: {
    title: "Urgent requests beside handlers that compute for 200 ms",
    unit: "ms, 99th percentile",
    lowerIsBetter: true,
    figure: ({ p99 }) => p99 / 1000,
    durationMs: 2000,
    rows: rows({ ...small(2), urgentEveryMs: 5 }, "200 ms, 2 threads", "200 ms, main thread"),
  },
  hop: {
    title: "The cost of a 128 B request with an empty handler, on a worker or not",
    unit: "µs",
    lowerIsBetter: true,
    figure: ({ rate }) => 1e6 / rate,
    durationMs: 500,
    rows: {
      "main thread, 256 in flight": ["0 ms, main thread", small(256)],
      "2 threads, 256 in flight": ["0 ms, 2 threads", small(256)],
      "main thread, one in flight": ["0 ms, main thread", small(1)],
      "2 threads, one in flight": ["0 ms, 2 threads", small(1)],
    },
  },
} satisfies Record<string, Scenario>;

/** A row's median over the best median of some others, which must be at least or at most `bound`. */
export type Target = readonly [
  scenario: keyof typeof SCENARIOS,
  row: string,
  against: string[],
  bound: number,
];

export const TARGETS: Target[] = [
  ["small", OURS, JS_PEERS, 5],
  ["small", OURS, [JAVA], 1],
  ["small", OURS, [JAVA_INLINE], 1],
  ["latency", OURS, [SOCKET], 1.25],
  ...[OURS, ...ours("stream", "byob stream")].flatMap((
    row,
  ): Target[] => [["large", row, JS_PEERS, 1], ["large", row, [SOCKET], 0.5]]),
  ["urgent", OURS, ["WebSocket"], 0.2],
  ["scale", "100 peers, 16 in flight each", ["10 peers, 16 in flight each"], 1.5],
  ["scale", "10,000 pending", ["1,000 pending"], 1.5],
  ["workers", "5 ms, 2 threads", ["5 ms, main thread"], 1.6],
  ["busy", "200 ms, 2 threads", ["200 ms, main thread"], 0.1],
];
