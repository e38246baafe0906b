import assert from "node:assert/strict";
import { StreamControlKind } from "../../lib/streams/control.ts";
import { failure, KiB, simulated, times } from "../support/cluster.ts";
import { Mock } from "../support/mock.ts";
import {
  Blobs,
  controlRecord,
  Count,
  dataRecord,
  openRecords,
  serveWatch,
  SharedPeer,
  subscribeRecord,
} from "./support.ts";

const DUPLEX = { duplex: true };
const watching = subscribeRecord(1, "COUNT", 0);

const FROM_SUBSCRIBER: Record<string, [RegExp, Uint8Array]> = {
  "names an unknown feed id": [
    /no feed has the id 7/,
    controlRecord(7, StreamControlKind.CREDIT, 1),
  ],
  "reuses a feed id": [/has the id 1, and not 2/, watching],
  "sends data": [/a subscriber sent data/, dataRecord(1, 0)],
  "cuts a record's header short": [/past the end of its frame/, watching.subarray(0, 5)],
  "cuts a record's body short": [/past the end of its frame/, watching.subarray(0, -1)],
  "sends an empty control message": [
    /Cannot read 1 bytes/,
    Uint8Array.of(0, 0, 0, 1, 128, 0, 0, 0),
  ],
};

for (const [name, [message, breach]] of Object.entries(FROM_SUBSCRIBER)) {
  simulated(`a subscriber that ${name} is told so, and loses only its own feeds`, async (c) => {
    const [client, node] = [c.client(), await c.node()];
    const watch = serveWatch(node);
    const bystander = client.subscribe(Count, 0, node.address);
    await bystander.opened;
    const peer = await SharedPeer.dial(new Mock(c), node.address);
    await peer.send(watching);
    await peer.until(StreamControlKind.OPENED);
    await peer.send(breach);
    assert.match((await peer.until(StreamControlKind.ABORT, true))!.message.description, message);
    await c.sleep(10);
    assert.deepEqual(watch.signals.map(({ aborted }) => aborted), [false, true]);
    assert.match(watch.signals[1].reason.message, message);
    await bystander.return!();
  }, DUPLEX);
}

const piece = dataRecord(1, new Uint8Array(65 * KiB));
const FROM_NODE: Record<string, [string, RegExp, ...Uint8Array[]]> = {
  "names an unknown feed id": ["CLOSED", /no feed has the id 2/, dataRecord(2, 0)],
  "sends data for the connection": ["CLOSED", /no feed has the id 0/, dataRecord(0, 0)],
  "passes the window": ["CLOSED", /more than it was given/, openRecords(1), piece, piece],
  "sends data before it has accepted": ["CLOSED", /before the feed was open/, dataRecord(1, 0)],
  "ends before it has accepted": [
    "CLOSED",
    /before the feed/,
    controlRecord(1, StreamControlKind.END),
  ],
  "subscribes": ["CLOSED", /the end that did not dial/, watching],
  "says BYE with no END": [
    "CLOSED",
    /has closed the feed/,
    controlRecord(1, StreamControlKind.BYE),
  ],
  "ends short of its count": [
    "CLOSED",
    /0 of 5 bytes/,
    openRecords(1),
    controlRecord(1, StreamControlKind.END, 5),
  ],
  "ends within an item": [
    "SERIALIZATION",
    /middle of an item/,
    openRecords(1),
    dataRecord(1, 0, 0, 0, 9, 1),
    controlRecord(1, StreamControlKind.END, 5),
  ],
  "claims an item of 4 GiB": [
    "TOO_LARGE",
    /"BLOBS"/,
    openRecords(1),
    dataRecord(1, 255, 255, 255, 255),
  ],
};

for (const [name, [reason, message, ...records]] of Object.entries(FROM_NODE)) {
  simulated(`a shared feed whose node ${name} fails`, async (cluster) => {
    const mock = await new Mock(cluster).listen(async (socket) => {
      const peer = await SharedPeer.accept(socket);
      await peer.until(StreamControlKind.SUBSCRIBE);
      for (const record of records) await peer.send(record);
    });
    const items = cluster.client().subscribe(Blobs, [], mock.address);
    items.opened;
    await cluster.sleep(100);
    await failure(Array.fromAsync(items), reason, message);
  }, DUPLEX);
}

simulated("unknown kinds, and records of a feed that has ended, are skipped", async (cluster) => {
  const node = await cluster.node();
  const watch = serveWatch(node);
  const peer = await SharedPeer.dial(new Mock(cluster), node.address);
  await peer.send(subscribeRecord(1, "NONE", 0), subscribeRecord(2, "COUNT", 0));
  await peer.send(
    ...[0, 1, 2].map((id) => controlRecord(id, 200 as StreamControlKind, 1, "later")),
  );
  await peer.send(
    controlRecord(1, StreamControlKind.CANCEL),
    controlRecord(0, StreamControlKind.PROBE),
  );
  assert.equal((await peer.until(StreamControlKind.PROBE_ACK))?.id, 0);
  assert.deepEqual(watch.signals.map(({ aborted }) => aborted), [false]);
  peer.socket.close();
}, DUPLEX);

simulated("a node stops reading a peer that reads none of its answers", async (cluster) => {
  const node = await cluster.node();
  const peer = await SharedPeer.dial(new Mock(cluster), node.address);
  const probes = times(5000, () => controlRecord(0, StreamControlKind.PROBE));
  let frames = 0;
  await assert.rejects(async () => {
    for (; frames < 100; frames++) await peer.send(...probes);
  });
  assert(frames < 15, `it took ${frames} frames`);
}, { duplex: true, bufferBytes: 64 * KiB });

simulated(
  "a peer that gives credit and does not read makes a node hold little",
  async (cluster) => {
    const node = await cluster.node();
    let made = 0;
    node.handleFeed(Blobs, async function* () {
      while (made < 10_000) yield (made++, new Uint8Array(KiB));
    });
    const peer = await SharedPeer.dial(new Mock(cluster), node.address);
    await peer.send(
      subscribeRecord(1, "BLOBS", []),
      controlRecord(1, StreamControlKind.CREDIT, 2 ** 40),
    );
    await cluster.sleep(5000);
    assert(made > 64 && made < 200, `${made} KiB were made`);
    peer.socket.close();
  },
  { duplex: true, bufferBytes: 64 * KiB },
);
