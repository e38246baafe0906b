import assert from "node:assert/strict";
import { Message } from "../../mod.ts";
import {
  assertBytes,
  Echo,
  failure,
  MiB,
  Note,
  randomBytes,
  simulated,
  textBytes,
  Urgent,
  type VirtualCluster,
} from "../support/cluster.ts";
import { Mock } from "../support/mock.ts";
import { hex, lz4Frame, rawMessage } from "../support/wire.ts";

/** Flips a bit of the byte that the first connection carries `offset` bytes from now. */
function flipAt(cluster: VirtualCluster, offset: number) {
  cluster.network.connections[0].tap = (bytes) => {
    if (offset >= 0 && offset < bytes.length) bytes[offset] ^= 4;
    offset -= bytes.length;
  };
}

for (const framing of ["crc", "lz4"] as const) {
  simulated(`a corrupt ${framing} body costs that frame alone`, async (cluster) => {
    const [a, b] = await cluster.pair({ framing });
    await a.request(Echo, textBytes(2000), b.address);
    flipAt(cluster, 30);
    const lost = failure(a.request(Echo, textBytes(2000), b.address), "TIMEOUT");
    await cluster.sleep(1);
    await a.request(Echo, textBytes(2000), b.address);
    await lost;
    assert.deepEqual(b.seen.corruption, [{
      peer: a.address,
      connection: "small",
      recovered: true,
    }]);
    assert.deepEqual([b.in.corruptFramesRecovered, b.seen.disconnect], [1, []]);
  });

  simulated(`a corrupt ${framing} header closes that connection alone`, async (cluster) => {
    const [a, b] = await cluster.pair({ framing });
    await a.request(Echo, textBytes(10), b.address);
    await a.request(Urgent, "", b.address);
    flipAt(cluster, 1);
    a.send(Message.out(Echo, textBytes(10)), b.address);
    await a.next("disconnect");
    await a.request(Echo, textBytes(10), b.address);
    assert.deepEqual(b.seen.disconnect.map(({ connection }) => connection), ["small"]);
    assert.equal(b.in.corruptFramesUnrecovered, 1);
  });

  simulated(
    `a corrupt later ${framing} frame fails its large message, and a corrupt first one the connection`,
    async (cluster) => {
      const [a, b] = await cluster.pair({ framing });
      const payload = randomBytes(MiB);
      await a.request(Echo, payload, b.address);
      flipAt(cluster, 300_000);
      await failure(a.request(Echo, payload, b.address), "SERIALIZATION", /corrupted on the way/);
      assertBytes(await a.request(Echo, payload, b.address), payload);
      assert.equal(b.seen.disconnect.length, 0);
      flipAt(cluster, 1000);
      await assert.rejects(a.request(Echo, payload, b.address));
      assertBytes(await a.request(Echo, payload, b.address), payload);
      assert.deepEqual([b.in.corruptFramesRecovered, b.in.corruptFramesUnrecovered], [1, 1]);
    },
  );
}

simulated(
  "a bad LZ4 block with good checksums delivers nothing, and the next frame runs",
  async (cluster) => {
    const node = await cluster.node();
    const payloads: Uint8Array[] = [];
    node.handle(Note, (payload) => payloads.push(payload));
    const socket = await new Mock(cluster).dial(node.address, { framing: "lz4" });
    await socket.write(lz4Frame(hex("10 41 0900 50 4142434445"), 10));
    await socket.send({ verb: Note.id, payload: hex("07") });
    await cluster.sleep(10);
    assert.deepEqual([payloads, node.in.corruptFramesRecovered], [[hex("07")], 1]);
  },
);

simulated(
  "frames that contradict their envelopes close the connection, and run nothing",
  async (cluster) => {
    const node = await cluster.node();
    node.handle(Note, () => assert.fail());
    const start = rawMessage({ verb: Note.id, flags: 0, size: 10 });
    const cases: [RegExp, ...[Uint8Array, boolean][]][] = [
      [/longer than its frame/, [start, true]],
      [/Cannot read/, [start.subarray(0, 4), true]],
      [/Cannot read/, [start.subarray(0, 4), false]],
      [/longer than its envelope/, [start, false], [new Uint8Array(11), false]],
      [/cut short by another/, [start, false], [start, true]],
    ];
    for (const [message, ...frames] of cases) {
      const socket = await new Mock(cluster).dial(node.address);
      for (const frame of frames) await socket.frame(...frame);
      assert.match((await node.next("disconnect")).error!.message, message);
    }
    assert.equal(node.metrics().handlerErrors, 0);
  },
);
