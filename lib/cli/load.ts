import { createHistogram } from "node:perf_hooks";
import { ConnectionType } from "../base/connection_type.ts";
import { RequestFailure } from "../base/errors.ts";
import { type Arguments, usageError } from "./arguments.ts";
import type { Client } from "./client.ts";
import { type CommandOutput, rounded, table } from "./output.ts";
import { roundTrip } from "./ping.ts";
import { progress } from "./process.ts";
import { readCall } from "./target.ts";

const PERCENTILES = [50, 90, 99, 99.9, 100];

/**
 * The `load` command: keeps `--concurrency` requests in flight for `--duration` seconds, and
 * returns the rate and the latency percentiles. It shows progress on standard error.
 */
export async function load(client: Client, args: Arguments): Promise<CommandOutput> {
  const { peer } = client;
  const concurrency = args.number("concurrency", 64, 1, 100_000);
  const durationMs = 1000 * args.number("duration", 5, 0.01, 86_400);
  const named = args.operands.length > 0 || args.has("file") || args.has("format");
  const call = named ? await readCall(client, args) : undefined;
  if (call?.oneWay) throw usageError(`${call.verb.name} is one-way, so there is no reply to time`);
  const request = (): Promise<unknown> =>
    call === undefined
      ? roundTrip(client, ConnectionType.SMALL)
      : client.service.request(call.verb, call.payload, peer, client.options);
  // Send a single request first, so that a wrong verb or address gives one clear error.
  await client.attempt(request);

  const microseconds = createHistogram();
  const failures: Record<string, number> = {};
  let replies = 0;
  const start = performance.now();
  const worker = async (): Promise<void> => {
    for (let sentAt = performance.now(); sentAt < start + durationMs; sentAt = performance.now()) {
      try {
        await request();
        microseconds.record(Math.ceil(1000 * (performance.now() - sentAt)) || 1);
        replies++;
      } catch (error) {
        if (!(error instanceof RequestFailure)) throw error;
        failures[error.reason] = (failures[error.reason] ?? 0) + 1;
        // A local failure, such as a full send queue, can be immediate. Retrying without a pause
        // would then never let the event loop serve the sockets.
        if (!error.remote) await new Promise((resolve) => setTimeout(resolve, 1));
      }
    }
  };
  const stopProgress = showProgress(start, () => replies);
  await Promise.all(Array.from({ length: concurrency }, worker)).finally(stopProgress);

  const seconds = (performance.now() - start) / 1000;
  const rate = Math.round(replies / seconds);
  const latencies = PERCENTILES.map((p) =>
    [p === 100 ? "max" : `p${p}`, rounded(microseconds.percentile(p) / 1000)] as const
  );
  const lines = [
    `${replies} replies in ${seconds.toFixed(2)} s: ${rate} a second`,
    table([latencies.map(([name]) => name), latencies.map(([, ms]) => `${ms.toFixed(3)} ms`)]),
    ...Object.entries(failures).map(([reason, count]) => `${count} failed with ${reason}`),
  ];
  return {
    json: {
      peer,
      seconds: rounded(seconds),
      replies,
      rate,
      failures,
      latencyMs: Object.fromEntries(latencies),
    },
    text: lines.join("\n"),
    failed: Object.keys(failures).length > 0,
  };
}

/**
 * Starts to show progress, and returns a function that stops it. On a terminal it rewrites one
 * line. Otherwise it prints a new line each second.
 */
function showProgress(start: number, replies: () => number): () => void {
  const terminal = progress.isTerminal();
  const { write } = progress;
  const timer = setInterval(() => {
    const seconds = (performance.now() - start) / 1000;
    const line = `${seconds.toFixed(1)} s: ${replies()} replies, ${
      Math.round(replies() / seconds)
    } a second`;
    write(terminal ? `\r${line}\x1b[K` : `${line}\n`);
  }, terminal ? 200 : 1000);
  return () => {
    clearInterval(timer);
    if (terminal) write("\r\x1b[K");
  };
}
