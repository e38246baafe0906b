import assert from "node:assert/strict";
import { VirtualClock } from "../../lib/testing/mod.ts";
import { TimeSlice } from "../../lib/wire/time_slice.ts";
import { WatermarkedOutput } from "../../lib/wire/watermarked_output.ts";
import { FrameSupply } from "../../lib/wire/frame_supply.ts";
import { assertBytes, randomBytes } from "../support/cluster.ts";
import { buffers, concat } from "../support/wire.ts";
import { test } from "../support/test.ts";

/** A test of an output whose sink takes 10 ms for a write, and fails at write `failAt`. */
function withOutput(
  name: string,
  failAt: number,
  body: (output: WatermarkedOutput, frames: Uint8Array[], clock: VirtualClock) => Promise<void>,
) {
  test(name, () => {
    const clock = new VirtualClock();
    const frames: Uint8Array[] = [];
    let writes = 0;
    const output = new WatermarkedOutput(
      {
        async writeMany(batch) {
          await clock.sleep(10);
          if (writes++ === failAt) throw new Error("broken pipe");
          frames.push(...batch.map(({ payload }) => payload.slice()));
        },
      },
      new FrameSupply(buffers, 10),
      new TimeSlice(clock),
      { high: 250, low: 100 },
    );
    return clock.run(() => body(output, frames, clock));
  });
}

withOutput("a flush waits past the high mark, until the low one", -1, async (output, _, clock) => {
  const state = () => [clock.now(), output.position, output.flushed, output.flushedToNetwork];
  await output.write(new Uint8Array(100));
  assert.deepEqual(state(), [0, 100, 0, 0]);
  for (const expected of [[0, 200, 100, 0], [0, 300, 200, 0], [10, 400, 300, 200]]) {
    await output.flush();
    await output.write(new Uint8Array(100));
    assert.deepEqual(state(), expected);
  }
  await output.close();
  assert.deepEqual(state(), [20, 400, 400, 400]);
});

withOutput("a long write is cut into full frames", -1, async (output, frames) => {
  await output.write(randomBytes(300_000));
  await output.close();
  assert.deepEqual(frames.map(({ length }) => length), [131071, 131071, 37858]);
  assertBytes(concat(frames), randomBytes(300_000));
});

withOutput("a write error reaches the writer", 1, async (output) => {
  await assert.rejects(output.write(new Uint8Array(1_000_000)), /broken pipe/);
  await assert.rejects(output.close(), /broken pipe/);
  assert.equal(output.flushedToNetwork, 131071);
});

withOutput("discard drops what the sink has not been given", -1, async (output, frames, clock) => {
  const writing = assert.rejects(output.write(new Uint8Array(1_000_000)), /closed/);
  await clock.sleep(5);
  output.discard();
  await writing;
  await clock.sleep(100);
  assert.equal(frames.length, 1);
});
