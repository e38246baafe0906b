import assert from "node:assert/strict";
import { FrameEncoder, type Framing } from "../../mod.ts";
import { VirtualClock } from "../../lib/testing/mod.ts";
import { TimeSlice } from "../../lib/wire/time_slice.ts";
import { WatermarkedOutput } from "../../lib/wire/watermarked_output.ts";
import { Buffers } from "../../lib/wire/buffers.ts";
import { frameOverhead, FRAMINGS } from "../../lib/wire/frame.ts";
import { FrameWriter } from "../../lib/wire/frame_io.ts";
import { FrameSupply } from "../../lib/wire/frame_supply.ts";
import { assertBytes, MiB, randomBytes, textBytes } from "../support/cluster.ts";
import { concat, decodeFrames } from "../support/wire.ts";
import { test } from "../support/test.ts";

/** Frames `data` into a sink that fails at write `failAt`. It resolves to the writes. */
function frame(buffers: Buffers, framing: Framing, data: Uint8Array, failAt = -1) {
  const clock = new VirtualClock();
  const writes: Uint8Array[] = [];
  const write = async (bytes: Uint8Array) => {
    await clock.sleep(1);
    if (writes.length === failAt) throw new Error("broken pipe");
    writes.push(bytes.slice());
    return bytes.length;
  };
  const writer = new FrameWriter({ write }, new FrameEncoder(framing));
  const supply = new FrameSupply(buffers, frameOverhead(framing));
  const output = new WatermarkedOutput(writer, supply, new TimeSlice(clock));
  return clock.run(async () => {
    await output.write(data);
    await output.close();
    return writes;
  });
}

async function assertCarries(framing: Framing, writes: Uint8Array[], data: Uint8Array) {
  const frames = await decodeFrames(framing, writes);
  assertBytes(concat(frames.map((f) => f.kind === "intact" ? f.payload : assert.fail())), data);
}

/** Borrows every bulk buffer, and returns how many there were. */
function exhaust(buffers: Buffers): number {
  let count = 0;
  while (buffers.takeBulk() !== undefined) count++;
  return count;
}

for (const framing of FRAMINGS) {
  test(`the nine ${framing} frames of a MiB leave in one write`, async () => {
    const writes = await frame(new Buffers(), framing, randomBytes(MiB));
    assert.equal(writes.length, 1);
    await assertCarries(framing, writes, randomBytes(MiB));
  });
}

test("frames that shrink may lie between frames that do not", async () => {
  const data = concat([textBytes(200_000), randomBytes(300_000), textBytes(MiB)]);
  const writes = await frame(new Buffers(), "lz4", data);
  assert(concat(writes).length < data.length * 0.9);
  await assertCarries("lz4", writes, data);
});

test("with no bulk buffer free, frames leave one by one", async () => {
  const buffers = new Buffers();
  exhaust(buffers);
  const writes = await frame(buffers, "crc", randomBytes(MiB));
  assert.equal(writes.length, 9);
  await assertCarries("crc", writes, randomBytes(MiB));
});

test("an output returns its bulk buffers, whether it ends well or not", async () => {
  const buffers = new Buffers();
  await frame(buffers, "crc", randomBytes(3 * MiB));
  for (const failAt of [0, 1, 2]) {
    await assert.rejects(frame(buffers, "crc", randomBytes(3 * MiB), failAt), /broken pipe/);
  }
  assert.equal(exhaust(buffers), exhaust(new Buffers()));
});
