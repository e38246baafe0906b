// A replicated key-value store: quorum reads and writes, hints for a replica that is down, a
// snapshot for one that rejoins, and watches. Start three, each with its own port first. Type into
// any of them, or into a client, which holds no data and opens no port:
//
//   deno run --allow-net docs/examples/kv_store.ts 7001 7002 7003
//   deno run --allow-net docs/examples/kv_store.ts 7002 7001 7003
//   deno run --allow-net docs/examples/kv_store.ts 7003 7001 7002
//   deno run --allow-net docs/examples/kv_store.ts client 7001 7002 7003
//
// On Node or Bun, write `node` or `bun` in place of `deno run --allow-net`.
//
// Commands: "put <key> <value>", "get <key>", "any <key>" (the copy of whichever replica is quick),
// "local <key>" (this replica's), "watch <key>" and "hints".
// The data lives in memory, and the last write wins by the clock.

import { EventEmitter, once } from "node:events";
import { createInterface } from "node:readline";
import process from "node:process";
import {
  defineFeed,
  defineVerb,
  MessagingService,
  none,
  RequestFailure,
  text,
  ValueDecoder,
  ValueEncoder,
} from "@internode/messaging";
import { cbor } from "@internode/messaging/cbor";
import { PeerGroup } from "@internode/messaging/group";

type Cell = { key: string; value: string; writtenAt: number };

const cell = cbor<Cell>();
const Write = defineVerb({ id: 1000, name: "WRITE", request: cell, response: none });
const Read = defineVerb({
  id: 1001,
  name: "READ",
  request: text,
  response: cbor<Cell | null>(),
  idempotent: true,
});
const Watch = defineFeed({
  name: "WATCH",
  request: cbor<{ key: string; after: number }>(),
  item: cell,
});
const QUORUM = { required: "quorum", timeoutMs: 1000 } as const;
const MAX_HINTS_PER_PEER = 10_000;

const args = process.argv.slice(2);
if (args.length < 2) throw new Error("Give this replica's port, and then the others' ports");
const isClient = args[0] === "client";
const replicas = args.slice(isClient ? 1 : 0).map((port) => `127.0.0.1:${port}`);
const cells = new Map<string, Cell>();
const changes = new EventEmitter().setMaxListeners(0);
/** The writes that each peer has missed. */
const hints = new Map(replicas.map((peer) => [peer, new Set<Cell>()]));

function newer(a: Cell | null | undefined, b: Cell): Cell {
  if (!a) return b;
  return a.writtenAt > b.writtenAt || a.writtenAt === b.writtenAt && a.value > b.value ? a : b;
}

function apply(cell: Cell): void {
  cells.set(cell.key, newer(cells.get(cell.key), cell));
  changes.emit(`write ${cell.key}`);
}

const node = new MessagingService({
  port: isClient ? undefined : Number(args[0]),
  onHint({ payload }, to) {
    const missed = hints.get(to)!;
    if (missed.size < MAX_HINTS_PER_PEER) missed.add(payload as Cell);
  },
});
node.handle(Write, apply);
node.handle(Read, (key) => cells.get(key) ?? null);
// Cells are encoded only as fast as the peer reads them, and never all at once.
node.handleStream("snapshot", ({ writable }) => {
  return ReadableStream.from(cells.values()).pipeThrough(new ValueEncoder(cell)).pipeTo(writable);
});
// The feed yields only the newest value, so a slow watcher skips values and no queue builds up.
node.handleFeed(Watch, async function* ({ key, after }, { signal }) {
  while (true) {
    const newest = cells.get(key);
    if (newest && newest.writtenAt > after) {
      after = newest.writtenAt;
      yield newest;
    } else await once(changes, `write ${key}`, { signal });
  }
});
// Applying a write twice is harmless, so a write whose reply was lost is simply sent again.
node.on("peerUp", async ({ peer }) => {
  for (const missed of hints.get(peer) ?? []) {
    await node.request(Write, missed, peer);
    hints.get(peer)!.delete(missed);
  }
});

const anyReplica = new PeerGroup(node, replicas);
let quitting = false;

async function put(key: string, value: string): Promise<string> {
  // The timestamp must be later than that of this replica's copy, even within one millisecond.
  const writtenAt = Math.max(Date.now(), (cells.get(key)?.writtenAt ?? 0) + 1);
  await node.fanOut(Write, { key, value, writtenAt }, replicas, { ...QUORUM, allowHints: true });
  return "ok";
}

async function get(key: string): Promise<string> {
  const replies = await node.fanOut(Read, key, replicas, QUORUM);
  const found = replies.flatMap(({ value }) => value ?? []);
  if (found.length === 0) return "(none)";
  const newest = found.reduce(newer);
  // Repair before answering, so that no later quorum can read an older value.
  if (replies.some(({ value }) => value?.writtenAt !== newest.writtenAt)) {
    await node.fanOut(Write, newest, replicas, QUORUM);
  }
  return newest.value;
}

/** Prints each new value. If the replica that it watches fails, it subscribes to another. */
async function watch(key: string): Promise<void> {
  for (let after = 0; !quitting; await node.sleep(200)) {
    try {
      for await (const { value, writtenAt } of anyReplica.subscribe(Watch, { key, after })) {
        after = writtenAt;
        console.log(`${key} is now ${value}`);
      }
    } catch (error) {
      if (!(error instanceof RequestFailure)) throw error;
    }
  }
}

async function loadSnapshot(peer: string): Promise<void> {
  const { readable } = await node.openStream("snapshot", peer);
  for await (const each of readable.pipeThrough(new ValueDecoder(cell))) apply(each);
}

async function run(line: string): Promise<string> {
  const [command, key, ...words] = line.trim().split(" ");
  if (command === "put" && key) return await put(key, words.join(" "));
  if (command === "get" && key) return await get(key);
  if (command === "any" && key) return (await anyReplica.request(Read, key))?.value ?? "(none)";
  if (command === "watch" && key) {
    watch(key);
    return "watching";
  }
  if (command === "local" && key) return cells.get(key)?.value ?? "(none)";
  if (command === "hints") {
    return `${hints.values().reduce((sum, { size }) => sum + size, 0)} hints`;
  }
  return "put <key> <value>, get <key>, any <key>, local <key>, watch <key> or hints";
}

if (!isClient) await node.listen();
// Each acknowledged write is on two of the three replicas, so the other two together have every write.
const snapshots = await Promise.allSettled(isClient ? [] : replicas.slice(1).map(loadSnapshot));
const loaded = snapshots.filter(({ status }) => status === "fulfilled").length;
console.log(`ready with ${cells.size} keys from ${loaded} snapshots`);

for await (const line of createInterface({ input: process.stdin })) {
  console.log(await run(line).catch((error) => `failed: ${error.message}`));
}
quitting = true;
await node.shutdown();
