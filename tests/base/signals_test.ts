import assert from "node:assert/strict";
import { SignalWatch } from "../../lib/base/signals.ts";
import { test } from "../support/test.ts";

test("an abort calls each watch once, in order, but none that has been ended meanwhile", () => {
  const [controller, signals, told] = [new AbortController(), new SignalWatch(), [] as number[]];
  const watches = [0, 1, 2, 3].map((index) =>
    signals.add(controller.signal, () => {
      told.push(index);
      watches[index].end();
      watches[1].end();
    })
  );
  watches[3].end();
  controller.abort();
  assert.deepEqual(told, [0, 2]);
});
