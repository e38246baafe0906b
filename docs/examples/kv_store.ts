// A replicated key-value store: quorum reads and writes, hints for a replica that is down, and a
// snapshot for one that rejoins. Start three, each with its own port first, and type into any:
//
//   deno run --allow-net docs/examples/kv_store.ts 7001 7002 7003
//   deno run --allow-net docs/examples/kv_store.ts 7002 7001 7003
//   deno run --allow-net docs/examples/kv_store.ts 7003 7001 7002
//
// Commands: "put <key> <value>", "get <key>", "local <key>" (this replica's copy) and "hints".
// The data lives in memory, and the last write wins by the clock.

import { createInterface } from "node:readline";
import process from "node:process";
import {
  defineVerb,
  type Endpoint,
  json,
  MessagingService,
  none,
  type PeerStream,
} from "@internode/messaging";

interface Cell {
  key: string;
  value: string;
  writtenAt: number;
}

const Write = defineVerb({
  id: 1000,
  name: "WRITE",
  request: json<Cell>(),
  response: none,
  timeoutMs: 1000,
});
const Read = defineVerb({
  id: 1001,
  name: "READ",
  request: json<string>(),
  response: json<Cell | null>(),
  timeoutMs: 1000,
});
const MAX_HINTS_PER_PEER = 10_000;

if (Deno.args.length < 2) throw new Error("Give this replica's port, and then the others' ports");
const replicas = Deno.args.map((port) => `127.0.0.1:${port}`);
const others = replicas.slice(1);
const cells = new Map<string, Cell>();
/** The writes that each peer has missed. */
const hints = new Map(replicas.map((peer) => [peer, new Set<Cell>()]));

function newer(a: Cell | null | undefined, b: Cell): Cell {
  if (!a) return b;
  return a.writtenAt > b.writtenAt || a.writtenAt === b.writtenAt && a.value > b.value ? a : b;
}

function apply(cell: Cell): void {
  cells.set(cell.key, newer(cells.get(cell.key), cell));
}

await using node = new MessagingService({
  port: Number(Deno.args[0]),
  onHint({ payload }, to) {
    const missed = hints.get(to)!;
    if (missed.size < MAX_HINTS_PER_PEER) missed.add(payload as Cell);
  },
});
node.handle(Write, apply);
node.handle(Read, (key) => cells.get(key) ?? null);
node.handleStream("snapshot", sendSnapshot);

async function put(key: string, value: string): Promise<string> {
  // Never older than what this replica has, even within one millisecond.
  const writtenAt = Math.max(Date.now(), (cells.get(key)?.writtenAt ?? 0) + 1);
  await node.fanOut(Write, { key, value, writtenAt }, replicas, {
    required: "quorum",
    allowHints: true,
  });
  return "ok";
}

async function get(key: string): Promise<string> {
  const replies = await node.fanOut(Read, key, replicas, { required: "quorum" });
  const found = replies.flatMap(({ value }) => value ?? []);
  if (found.length === 0) return "(none)";
  const newest = found.reduce(newer);
  // Repair before answering, so that no later quorum can read an older value.
  if (replies.some(({ value }) => value?.writtenAt !== newest.writtenAt)) {
    await node.fanOut(Write, newest, replicas, { required: "quorum" });
  }
  return newest.value;
}

/** A write can be applied twice, so one whose reply was lost is simply sent again. */
async function replayHints(peer: Endpoint): Promise<void> {
  for (const cell of hints.get(peer)!) {
    await node.request(Write, cell, peer);
    hints.get(peer)!.delete(cell);
  }
}

/** One cell a line. The stream pulls, so the store is never serialised all at once. */
function sendSnapshot({ writable }: PeerStream): Promise<void> {
  const lines = cells.values().map((cell) => `${JSON.stringify(cell)}\n`);
  return ReadableStream.from(lines).pipeThrough(new TextEncoderStream()).pipeTo(writable);
}

async function loadSnapshot(peer: Endpoint): Promise<void> {
  const { readable } = await node.openStream("snapshot", peer);
  const decoder = new TextDecoder();
  let rest = "";
  for await (const chunk of readable) {
    const lines = (rest + decoder.decode(chunk, { stream: true })).split("\n");
    rest = lines.pop()!;
    for (const line of lines) apply(JSON.parse(line));
  }
}

function run(line: string): string | Promise<string> {
  const [command, key, ...words] = line.trim().split(" ");
  if (command === "put" && key) return put(key, words.join(" "));
  if (command === "get" && key) return get(key);
  if (command === "local" && key) return cells.get(key)?.value ?? "(none)";
  if (command === "hints") {
    return `${hints.values().reduce((sum, { size }) => sum + size, 0)} hints`;
  }
  return "put <key> <value>, get <key>, local <key> or hints";
}

await node.listen();
// An acknowledged write is on two replicas, so between them the other two have them all.
const snapshots = await Promise.allSettled(others.map(loadSnapshot));
const loaded = snapshots.filter(({ status }) => status === "fulfilled").length;
console.log(`ready with ${cells.size} keys from ${loaded} snapshots`);

// A peer that is still down keeps its hints until the next round.
const replaying = setInterval(() => Promise.allSettled(others.map(replayHints)), 1000);
for await (const line of createInterface({ input: process.stdin })) {
  console.log(await Promise.try(run, line).catch((error) => `failed: ${error.message}`));
}
clearInterval(replaying);
