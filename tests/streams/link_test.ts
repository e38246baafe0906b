import assert from "node:assert/strict";
import { bytes, defineFeed, none } from "../../mod.ts";
import { decodeStreamControl, FRAME_CREDIT, StreamControlKind } from "../../lib/streams/control.ts";
import { FrameReader } from "../../lib/wire/frame_io.ts";
import {
  assertBytes,
  failure,
  KiB,
  MiB,
  never,
  randomBytes,
  simulated,
  type VirtualCluster,
} from "../support/cluster.ts";
import { Mock, type MockSocket } from "../support/mock.ts";
import { concat } from "../support/wire.ts";
import { rawControl } from "./support.ts";

const sendControl = (socket: MockSocket, kind: StreamControlKind, count = 0) =>
  socket.frame(rawControl(kind, count));

/** A peer that accepts one stream or feed with this much credit. `serve` gets the frames that follow. */
function acceptor(
  cluster: VirtualCluster,
  credit: number,
  serve: (socket: MockSocket, frames: FrameReader) => unknown,
) {
  return new Mock(cluster).listen(async (socket) => {
    await socket.accept();
    const frames = new FrameReader(socket.channel.input, "crc");
    await frames.next();
    await sendControl(socket, StreamControlKind.CREDIT, credit);
    await serve(socket, frames);
  });
}

for (const window of [600, 64 * KiB, 200 * KiB]) {
  simulated(`a sender keeps within a window of ${window} bytes, and fills it`, async (cluster) => {
    const [a, data] = [await cluster.node(), randomBytes(10 * window)];
    const parts: Uint8Array[] = [];
    let [used, most] = [0, 0];
    const peer = await acceptor(cluster, window, async (socket, frames) => {
      for (let frame; (frame = await frames.next()) && frame.kind === "intact";) {
        if (!frame.selfContained) {
          parts.push(frame.payload.slice());
          const cost = frame.payload.length + FRAME_CREDIT;
          most = Math.max(most, used += cost);
          cluster.sleep(5).then(
            () => (used -= cost, sendControl(socket, StreamControlKind.CREDIT, cost)),
          );
        } else if (frame.payload[0] === StreamControlKind.END) {
          await sendControl(socket, StreamControlKind.ACK);
        }
      }
    });
    await ReadableStream.from([data]).pipeTo((await a.openStream("s", peer.address)).writable);
    assertBytes(concat(parts), data);
    assert(most <= window && most >= window - FRAME_CREDIT, `${most} were in flight`);
  }, { duplex: false });
}

simulated("a writer is at most 4 MiB ahead of its reader", async (cluster) => {
  const [a, b] = await cluster.pair();
  b.handleStream("s", never);
  for (const size of [KiB, 100_000, MiB]) {
    const writer = (await a.openStream("s", b.address)).writable.getWriter();
    let written = 0;
    const writing = assert.rejects(async () => {
      while (true) await writer.write(new Uint8Array(size)).then(() => written += size);
    });
    await cluster.sleep(1000);
    assert(written <= 4 * MiB && written >= 3 * MiB, `${written} bytes were taken`);
    await Promise.all([writer.abort(), writing]);
  }
}, { duplex: true });

for (const [dialler, acceptor] of [[200, 60_000], [60_000, 200]]) {
  simulated(
    `ends with a probeAfterMs of ${dialler} and ${acceptor} cut a stream only when it is silent`,
    async (c) => {
      const a = await c.node({ timeouts: { probeAfterMs: dialler } });
      const b = await c.node({ timeouts: { probeAfterMs: acceptor } });
      b.handleStream("s", never);
      await a.openStream("s", b.address);
      const open = () => [a, b].map((node) => node.metrics().openStreams);
      assert.deepEqual(await c.sleep(70_000).then(open), [1, 1]);
      c.network.partition(a.address, b.address);
      assert.deepEqual(await c.sleep(801).then(open), dialler === 200 ? [0, 1] : [1, 0]);
      await c.sleep(240_000);
    },
  );
}

simulated("a peer that does not give its interval is answered, and waited for", async (cluster) => {
  const a = await cluster.node({ timeouts: { probeAfterMs: 100 } });
  const b = await cluster.node({ timeouts: { probeAfterMs: 60_000 } });
  for (const [node, everyMs] of [[a, 5000], [b, 100]] as const) {
    let [pings, open] = [0, true];
    const peer = await acceptor(cluster, 0, async (socket, frames) => {
      (async () => {
        while (open) {
          await cluster.sleep(everyMs).then(() => sendControl(socket, StreamControlKind.PING));
        }
      })().catch(() => {});
      for (let frame; (frame = await frames.next()) && frame.kind === "intact";) {
        if (decodeStreamControl(frame.payload).kind === StreamControlKind.PING) pings++;
      }
    });
    await node.openStream("s", peer.address);
    await cluster.sleep(20_000);
    assert(node.metrics().openStreams === 1 && pings >= 199, `${pings} pings came`);
    open = false;
    peer.close();
  }
}, { duplex: false });

const Feed = defineFeed({ name: "F", request: none, item: bytes });
const BREACHES: Record<string, [string, RegExp, (socket: MockSocket) => Promise<unknown>]> = {
  "ends within an item": ["SERIALIZATION", /middle of an item/, async (socket) => {
    await socket.frame(Uint8Array.of(0, 0, 0, 9, 1), false);
    await sendControl(socket, StreamControlKind.END, 5);
  }],
  "ends short of its count": [
    "CLOSED",
    /0 of 5 bytes/,
    (s) => sendControl(s, StreamControlKind.END, 5),
  ],
  "says BYE with no END": ["CLOSED", /was cut/, (s) => sendControl(s, StreamControlKind.BYE)],
  "claims an item of 4 GiB": [
    "TOO_LARGE",
    /"F"/,
    (s) => s.frame(new Uint8Array(4).fill(255), false),
  ],
  "passes its window": [
    "CLOSED",
    /more than it was given/,
    (s) => s.frame(new Uint8Array(128 * KiB - 1), false),
  ],
};

for (const [name, [reason, message, breach]] of Object.entries(BREACHES)) {
  simulated(`a feed that ${name} fails`, async (cluster) => {
    const a = await cluster.node();
    const peer = await acceptor(cluster, 0, breach);
    await failure(a.subscribe(Feed, undefined, peer.address).next(), reason, message);
  }, { duplex: false });
}
