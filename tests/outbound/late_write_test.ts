import assert from "node:assert/strict";
import { ConnectionType } from "../../mod.ts";
import { internalsOf } from "../../lib/service/internals.ts";
import { Echo, KiB, simulated } from "../support/cluster.ts";

simulated("a link is not taken for dead because a large write was seen to end late", async (c) => {
  const [a, b] = await c.pair();
  const large = new Uint8Array(100 * KiB);
  await a.request(Echo, large, b.address);
  const [session] = internalsOf(a).outbound.peers.get(b.address)!.sessions;
  const { socket } = session.links.find(({ type }) => type === ConnectionType.LARGE)!.handshake;
  const write = socket.write.bind(socket);
  // On a busy machine, the peer can read the bytes before the writer learns that they have left.
  socket.write = (bytes) => write(bytes).then((count) => c.sleep(300).then(() => count));
  await a.request(Echo, large, b.address);
  await c.sleep(25_000);
  assert.deepEqual(a.seen.disconnect, []);
}, { duplex: false });
