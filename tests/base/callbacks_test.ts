import assert from "node:assert/strict";
import * as fc from "fast-check";
import { RequestCallbacks } from "../../mod.ts";
import { seededRandom } from "../../lib/testing/mod.ts";
import { DeadlineQueue, UNQUEUED } from "../../lib/base/deadline_queue.ts";
import { check } from "../support/property.ts";
import { test } from "../support/test.ts";

test("a callback is keyed by id and peer, and is removed once", () => {
  const callbacks = new RequestCallbacks<string>();
  callbacks.add(1, "a:1", 10, "first");
  callbacks.add(2n ** 60n + 1n, "a:1", 10, "wide");
  assert.throws(() => callbacks.add(1, "a:1", 10, "again"), /already awaits/);
  assert.equal(callbacks.remove(1, "b:1"), undefined);
  assert.equal(callbacks.remove(1, "a:1")?.callback, "first");
  assert.equal(callbacks.remove(1, "a:1"), undefined);
  assert.equal(callbacks.remove(2n ** 60n + 1n, "a:1")?.callback, "wide");
});

test("callbacks expire in order and on time, whatever is added and removed", async () => {
  const step = fc.tuple(fc.constantFrom("add", "add", "add", "remove", "tick"), fc.nat(2000));
  await check(
    fc.property(fc.array(step, { maxLength: 900, size: "max" }), (steps) => {
      const callbacks = new RequestCallbacks<null>();
      const model = new Map<number, number>();
      let now = 0;
      for (const [id, [action, n]] of steps.entries()) {
        if (action === "add") model.set(id, callbacks.add(id, "a:1", now + n, null).deadline);
        if (action === "remove") {
          assert.equal(callbacks.remove(n % id, "a:1") !== undefined, model.delete(n % id));
        }
        if (action === "tick") {
          now += n / 100;
          const expected = [...model.values()].filter((deadline) => deadline <= now).sort((a, b) =>
            a - b
          );
          const expired: number[] = [];
          callbacks.expire(
            now,
            ({ id, deadline }) => model.delete(id as number) && expired.push(deadline),
          );
          assert.deepEqual(expired, expected);
        }
        assert.equal(callbacks.size, model.size);
        assert(callbacks.nextDeadline <= Math.min(...model.values()));
      }
    }),
    50,
  );
});

test("the steps that expiry takes grow about linearly with the queue", () => {
  const stepsFor = (count: number) => {
    const random = seededRandom(count);
    const queue = new DeadlineQueue();
    let steps = 0;
    for (let i = 0; i < count; i++) {
      const deadline = 1000 * random();
      queue.add({
        slot: UNQUEUED,
        get deadline() {
          steps++;
          return deadline;
        },
      });
      // Each send to a full queue makes this same call.
      queue.takeDue(0);
    }
    for (let now = 0; now <= 1000; now++) while (queue.takeDue(now));
    assert.equal(queue.size, 0);
    return steps;
  };
  assert(stepsFor(50_000) < 15 * stepsFor(5_000));
});
