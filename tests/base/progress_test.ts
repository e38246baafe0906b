import assert from "node:assert/strict";
import { Progress } from "../../lib/base/progress.ts";
import { Scope } from "../../lib/base/scope.ts";
import { Timers } from "../../lib/base/timers.ts";
import { VirtualClock } from "../../lib/testing/mod.ts";
import { test } from "../support/test.ts";

function setUp() {
  const clock = new VirtualClock();
  const timers = new Timers(clock, new Scope());
  return { clock, timers, progress: new Progress(clock, timers), began: clock.now() };
}

test("a waiter tests its condition once for each burst of notifications, and never in between", async () => {
  const { clock, timers, progress, began } = setUp();
  let [left, tests] = [200, 0];
  for (let i = 0; i < left; i++) {
    timers.after(i < 100 ? 1000 : 3000, () => {
      left--;
      progress.notify();
    });
  }
  await clock.run(() => progress.until(() => (tests++, left === 0)));
  assert.deepEqual([tests, clock.now() - began], [3, 3001]);
});

test("a wait ends at its deadline, which a notification can move either way", async () => {
  for (const movedTo of [300, 900]) {
    const { clock, timers, progress, began } = setUp();
    let deadline = began + 500;
    timers.after(100, () => {
      deadline = began + movedTo;
      progress.notify();
    });
    await clock.run(() => progress.until(() => false, () => deadline));
    assert.equal(clock.now() - began, movedTo);
  }
});

test("a wait with no deadline ends when the timers stop", async () => {
  const { clock, timers, progress, began } = setUp();
  clock.schedule(40, () => timers.stop());
  await clock.run(() => progress.until(() => false));
  assert.equal(clock.now() - began, 40);
});
