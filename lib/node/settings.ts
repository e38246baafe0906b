import {
  checkChoice,
  checkDuration,
  checkInteger,
  checkKeys,
  checkMethods,
  checkOptional,
  invalid,
  MAX_TIMEOUT_MS,
} from "../base/check.ts";
import { type Clock, SystemClock } from "../base/clock.ts";
import { canonicalHost, type Endpoint, type EndpointLike, toDialable } from "../base/endpoint.ts";
import {
  maxPermits,
  MESSAGE_OVERHEAD_BYTES,
  type PermitLimits,
  resolvePermitLimits,
} from "../base/permits.ts";
import { MessagingVersion, type VersionRange } from "../codec/versions.ts";
import { MAX_PARAMS } from "../message/params.ts";
import { tcpTransport } from "../transport/tcp/tcp.ts";
import { TlsTransport } from "../transport/tls/tls.ts";
import type { Transport } from "../transport/transport.ts";
import { type Framing, FRAMINGS } from "../wire/frame.ts";
import { onRejection } from "./events.ts";
import type { Limits, MessagingOptions, StageOptions, Timeouts } from "./options.ts";

/** The `limits` option with its defaults filled in. */
export interface ResolvedLimits extends Readonly<Required<Limits>> {
  readonly outbound: PermitLimits;
  readonly inbound: PermitLimits;
}

/**
 * The options of a service after validation, with their defaults filled in. `options.ts` documents
 * each field.
 */
export interface Settings {
  readonly hostname: string;
  readonly port: number;
  readonly broadcastAddress: EndpointLike | undefined;
  /** Returns the framing to use with a peer, or `undefined` if the option is not set. */
  readonly framing: (peer: Endpoint) => Framing | undefined;
  readonly duplex: boolean;
  readonly cluster: string | undefined;
  readonly failFast: boolean;
  readonly inspect: boolean;
  readonly limits: ResolvedLimits;
  readonly timeouts: Readonly<Required<Timeouts>>;
  /** The stages in the `stages` option, by name. */
  readonly stages: ReadonlyMap<string, StageOptions>;
  readonly shedding: boolean;
  readonly versions: VersionRange;
  readonly authenticate: MessagingOptions["authenticate"];
  readonly trustClocks: boolean;
  readonly transport: Transport;
  readonly clock: Clock;
  readonly random: () => number;
}

const OPTIONS: readonly (keyof MessagingOptions)[] = [
  "hostname",
  "port",
  "broadcastAddress",
  "framing",
  "duplex",
  "cluster",
  "failFast",
  "inspect",
  "limits",
  "timeouts",
  "stages",
  "shedding",
  "acceptVersions",
  "tls",
  "authenticate",
  "onHint",
  "trustClocks",
  "transport",
  "clock",
  "random",
];

const DEFAULT_TIMEOUTS: Required<Timeouts> = {
  connectMs: 5_000,
  handshakeMs: 5_000,
  backoffMinMs: 20,
  backoffMaxMs: 2_000,
  probeAfterMs: 5_000,
  probeMs: 5_000,
  transferMs: 120_000,
  idleMs: 600_000,
};

const DEFAULT_COUNTS = {
  maxPeers: 2_048,
  maxConnections: 8_192,
  maxConnectionsPerPeer: 16,
  maxPendingHandshakes: 512,
  maxPendingRequests: 1_000_000,
  maxStreams: 64,
  maxFeeds: 4_096,
  maxParams: 64,
  maxHeaderBytes: 16 * 1024,
};

/** The upper bound on `maxMessageBytes`, since sizes on the wire are 32-bit signed integers. */
const MAX_MESSAGE_BYTES = 2 ** 31 - 1;

/** Validates the options and fills in the defaults. Throws for an invalid or unknown option. */
export function resolveSettings(options: MessagingOptions): Settings {
  checkKeys("The options object", options, OPTIONS);
  const { hostname = "127.0.0.1", port = 7000, broadcastAddress, clock = new SystemClock() } =
    options;
  checkOptional("hostname", hostname, "string");
  for (const key of ["authenticate", "onHint", "random"] as const) {
    checkOptional(key, options[key], "function");
  }
  for (const key of ["trustClocks", "duplex", "failFast", "inspect", "shedding"] as const) {
    checkOptional(key, options[key], "boolean");
  }
  const { cluster } = options;
  if (
    cluster !== undefined &&
    !(typeof cluster === "string" && /^.{1,128}$/su.test(cluster) && cluster.isWellFormed())
  ) {
    invalid("cluster", "a name of 1 to 128 characters", cluster);
  }
  checkMethods("clock", clock, ["now", "wallTime", "schedule", "nextTurn"]);
  if (broadcastAddress !== undefined) {
    named("broadcastAddress", () => toDialable(broadcastAddress, 1));
  }
  return {
    hostname: named("hostname", () => canonicalHost(hostname)),
    port: checkInteger("port", port, 0, 65535),
    broadcastAddress,
    framing: options.framing === undefined || options.framing === null
      ? (): undefined => undefined
      : resolveFraming(options.framing),
    duplex: options.duplex ?? true,
    cluster,
    failFast: options.failFast ?? false,
    inspect: options.inspect ?? true,
    limits: resolveLimits(options.limits ?? {}),
    timeouts: resolveTimeouts(options.timeouts ?? {}),
    stages: resolveStages(options.stages ?? {}),
    shedding: options.shedding ?? true,
    versions: resolveVersions(options.acceptVersions ?? {}),
    authenticate: options.authenticate,
    trustClocks: options.trustClocks ?? false,
    transport: resolveTransport(options),
    clock,
    random: options.random ?? Math.random,
  };
}

/**
 * The interval between heartbeats on an idle connection between two nodes of this library, in
 * milliseconds.
 */
export function idleBeatMs({ probeAfterMs }: Settings["timeouts"]): number {
  return 2 * probeAfterMs;
}

/** Calls `read`, and puts the option's name in front of the message of any error that it throws. */
function named<T>(option: string, read: () => T): T {
  try {
    return read();
  } catch (cause) {
    throw new TypeError(`${option}: ${(cause as Error).message}`, { cause });
  }
}

/**
 * Returns `defaults` with the values in `given` substituted. Throws unless each value is a positive
 * integer.
 */
function integers<T extends object>(name: string, given: Partial<T>, defaults: T): T {
  return Object.fromEntries(
    Object.entries(defaults).map(([key, value]) => [
      key,
      checkInteger(`${name}.${key}`, given[key as keyof T] ?? value, 1, MAX_TIMEOUT_MS),
    ]),
  ) as T;
}

function resolveFraming(framing: NonNullable<MessagingOptions["framing"]>): Settings["framing"] {
  if (typeof framing === "function") {
    return (peer) => {
      const result = framing(peer);
      onRejection(result, () => {});
      return checkChoice("The result of the framing function", result, FRAMINGS);
    };
  }
  checkChoice("framing", framing, FRAMINGS);
  return () => framing;
}

function resolveLimits(limits: Limits): ResolvedLimits {
  checkKeys("limits", limits, [
    "outbound",
    "inbound",
    "maxMessageBytes",
    ...Object.keys(DEFAULT_COUNTS),
  ]);
  const counts = integers("limits", limits, DEFAULT_COUNTS);
  checkInteger("limits.maxParams", counts.maxParams, 2, MAX_PARAMS);
  // The minimum leaves room for the `internode-reason` header, which the library adds to its failure
  // replies and which counts against this limit. The maximum ensures that
  // a message's envelope (everything before its payload) fits in one frame.
  checkInteger("limits.maxHeaderBytes", counts.maxHeaderBytes, 64, 60 * 1024);
  const [outbound, inbound] = (["outbound", "inbound"] as const).map((direction) => {
    const name = `limits.${direction}`;
    const budgets = resolvePermitLimits(name, limits[direction] ?? {});
    checkInteger(`${name}.connectionBytes`, budgets.connectionBytes, 2 * MESSAGE_OVERHEAD_BYTES);
    return budgets;
  });
  const reserve = (budgets: PermitLimits): number =>
    Math.min(budgets.endpointBytes, budgets.globalBytes) || Infinity;
  const room = Math.min(maxPermits(outbound), maxPermits(inbound)) - MESSAGE_OVERHEAD_BYTES;
  const admissible = Math.min(room, MAX_MESSAGE_BYTES);
  const maxMessageBytes = limits.maxMessageBytes ??
    Math.min(reserve(outbound), reserve(inbound), admissible);
  checkInteger("limits.maxMessageBytes", maxMessageBytes, 1);
  if (maxMessageBytes > admissible) {
    invalid("limits.maxMessageBytes", `at most ${admissible}, to fit the budgets`, maxMessageBytes);
  }
  return { ...counts, outbound, inbound, maxMessageBytes };
}

function resolveTimeouts(given: Timeouts): Required<Timeouts> {
  checkKeys("timeouts", given, Object.keys(DEFAULT_TIMEOUTS));
  return integers("timeouts", given, DEFAULT_TIMEOUTS);
}

function resolveStages(stages: NonNullable<MessagingOptions["stages"]>): Settings["stages"] {
  checkKeys("stages", stages, Object.keys(stages));
  const resolved = new Map<string, StageOptions>();
  for (const [name, stage] of Object.entries(stages)) {
    if (typeof stage !== "number") checkKeys(`stages.${name}`, stage, ["concurrency", "maxWaitMs"]);
    const { concurrency, maxWaitMs }: StageOptions = typeof stage === "number"
      ? { concurrency: stage }
      : stage;
    if (maxWaitMs !== undefined) checkDuration(`stages.${name}.maxWaitMs`, maxWaitMs);
    if (concurrency !== Infinity) checkInteger(`stages.${name}.concurrency`, concurrency, 1);
    resolved.set(name, { concurrency, maxWaitMs });
  }
  return resolved;
}

function resolveVersions(given: Partial<VersionRange>): VersionRange {
  const { VERSION_30, VERSION_40, VERSION_50 } = MessagingVersion;
  checkKeys("acceptVersions", given, ["min", "max"]);
  const min = checkInteger("acceptVersions.min", given.min ?? VERSION_40, VERSION_30, VERSION_50);
  return { min, max: checkInteger("acceptVersions.max", given.max ?? VERSION_50, min, VERSION_50) };
}

function resolveTransport({ tls, transport }: MessagingOptions): Transport {
  if (transport === undefined) return tls === undefined ? tcpTransport : new TlsTransport(tls);
  if (tls !== undefined) {
    throw new TypeError("tls runs over TCP, so it cannot be combined with transport");
  }
  checkMethods("transport", transport, ["resolve", "listen", "connect"]);
  return transport;
}
