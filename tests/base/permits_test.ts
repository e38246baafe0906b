import assert from "node:assert/strict";
import * as fc from "fast-check";
import { PermitLimiter } from "../../mod.ts";
import { budgets, sum, times } from "../support/cluster.ts";
import { check } from "../support/property.ts";
import { test } from "../support/test.ts";

test("a connection spends its own budget, then both reserves", () => {
  const limiter = new PermitLimiter(budgets(10, 20, 30));
  const [first, second] = times(2, () => limiter.endpoint().connection());
  assert.deepEqual([first.tryAcquire(30), first.tryAcquire(1)], [true, false]);
  assert.deepEqual([second.tryAcquire(21), second.tryAcquire(20)], [false, true]);
  assert.equal(limiter.usingReserveBytes, 30);
  first.release(25);
  assert.deepEqual([first.usingBytes, first.usingReserveBytes, limiter.usingReserveBytes], [
    5,
    0,
    10,
  ]);
  assert.throws(() => first.release(6), /5 are held/);
});

test("waiters are served in order, and small ones do not starve a big one", () => {
  const peer = new PermitLimiter(budgets(0, 100)).endpoint();
  const [holder, big, small] = times(3, () => peer.connection());
  const served: string[] = [];
  holder.tryAcquire(90);
  big.acquire(50, () => served.push("big"));
  small.acquire(5, () => served.push("small"));
  assert.equal(holder.tryAcquire(1), false);
  holder.release(30);
  assert.deepEqual(served, []);
  holder.release(30);
  assert.deepEqual(served, ["big", "small"]);
});

test("a waiter that cancels lets the next one in, and one that can never fit is refused", () => {
  const peer = new PermitLimiter(budgets(0, 100)).endpoint();
  const [holder, big, small] = times(3, () => peer.connection());
  holder.tryAcquire(90);
  const giveUp = big.acquire(50, () => assert.fail());
  small.acquire(5, () => {});
  giveUp();
  assert.equal(small.usingBytes, 5);
  assert.throws(() => big.acquire(101, () => {}), /0 to 100/);
});

test("under any mix of calls no budget is passed, every waiter is served and nothing leaks", async () => {
  const step = fc.tuple(fc.constantFrom("try", "wait", "release", "cancel"), fc.nat(5), fc.nat(30));
  await check(
    fc.property(fc.array(step, { maxLength: 200, size: "max" }), (steps) => {
      const limiter = new PermitLimiter(budgets(10, 20, 35));
      const peers = times(3, () => limiter.endpoint());
      const connections = times(6, (i) => peers[i >> 1].connection());
      const held: (() => void)[] = [];
      const waiting = new Map<number, () => void>();
      for (const [id, [action, index, size]] of steps.entries()) {
        const permits = connections[index];
        const hold = () => held.push(() => permits.release(size));
        if (action === "try" && permits.tryAcquire(size)) hold();
        if (action === "release") held.splice(size % held.length, 1)[0]?.();
        if (action === "wait") {
          waiting.set(id, () => {});
          const cancel = permits.acquire(size, () => waiting.delete(id) && hold());
          if (waiting.has(id)) waiting.set(id, cancel);
        }
        if (action === "cancel" && waiting.size > 0) {
          const [key, cancel] = [...waiting][size % waiting.size];
          waiting.delete(key);
          cancel();
        }
        assert(
          peers.every((peer) => peer.usingReserveBytes <= 20) && limiter.usingReserveBytes <= 35,
        );
        assert.equal(sum(connections.map((c) => c.usingReserveBytes)), limiter.usingReserveBytes);
      }
      while (held.length > 0) held.shift()!();
      assert.equal(
        waiting.size + limiter.usingReserveBytes + sum(connections.map((c) => c.usingBytes)),
        0,
      );
    }),
    500,
  );
});
