// What the comparison measures.

import { cassandra, type Contender, nats, on, onDeno } from "./contenders.ts";
import type { Load, Result } from "./load.ts";

const MiB = 2 ** 20;

export const OURS = "internode";
const SOCKET = "bare socket";
const TLS_SOCKET = "bare node:tls socket";
const JAVA = "Cassandra (Java)";
const JAVA_INLINE = "Cassandra (Java), no stages";
const JS_PEERS = ["WebSocket", "fetch", "grpc-js", "nats.js", "zeromq (Node)", "ws (Node)"];
const RUNTIMES = ["Node", "Node 22", "Bun"].map((runtime) => `${OURS} (${runtime})`);

export const CONTENDERS: Record<string, Contender> = {
  [OURS]: onDeno("internode"),
  [SOCKET]: onDeno("socket"),
  [TLS_SOCKET]: onDeno("tls_socket"),
  "WebSocket": onDeno("websocket"),
  "fetch": onDeno("fetch"),
  "grpc-js": onDeno("grpc"),
  "nats.js": nats,
  "zeromq (Node)": on("the newest Node", "zeromq"),
  "ws (Node)": on("the newest Node", "ws"),
  [`${OURS} (Node)`]: on("the newest Node", "internode"),
  [`${OURS} (Node 22)`]: on("Node 22", "internode"),
  [`${OURS} (Bun)`]: on("Bun", "internode"),
  [JAVA]: cassandra(false),
  [JAVA_INLINE]: cassandra(true),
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
    ) => [variant, onDeno("workers", variant)]),
  ),
};

export interface Scenario {
  title: string;
  unit: string;
  lowerIsBetter?: boolean;
  figure(result: Result): number;
  durationMs: number;
  /** How many pairs of processes take turns for each row, where two alike differ much. */
  pairs?: number;
  warmUpMs?: number;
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
    warmUpMs: 3000,
    figure: ({ rate }) => rate,
    durationMs: 500,
    rows: {
      ...rows(
        LARGE,
        OURS,
        ...ours("pooledBytes", "stream", "byob stream", "tls", "tls, pooledBytes"),
        ...RUNTIMES,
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
  urgent: {
    title: "Urgent requests beside 16 MiB messages",
    unit: "ms, 99th percentile",
    lowerIsBetter: true,
    figure: ({ p99 }) => p99 / 1000,
    durationMs: 2000,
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
    durationMs: 1500,
    rows: {
      "10 peers, 16 in flight each": [`${OURS}, 10 peers`, small(160)],
      "100 peers, 16 in flight each": [`${OURS}, 100 peers`, small(1600)],
      "1,000 peers, 16 in flight each": [`${OURS}, 1000 peers`, small(16_000)],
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
