import assert from "node:assert/strict";
import { Message, RequestFailure, RequestFailureReason } from "../../mod.ts";
import { failure, ONE, simulated, Work } from "../support/cluster.ts";

function decline(): never {
  throw RequestFailure.declined(RequestFailureReason.OVERLOADED, "not now");
}

simulated("a decline says that nothing ran, unless an earlier attempt did", async (cluster) => {
  const [a, b] = await cluster.pair();
  const acts: (() => unknown)[] = [];
  b.handle(Work, () => acts.shift()!() as never);
  const mayHaveRun = async (...given: typeof acts) => {
    acts.push(...given);
    return (await failure(a.request(Work, ONE, b.address), "OVERLOADED")).mayHaveRun;
  };
  const later = () => cluster.sleep(5).then(decline);
  assert.deepEqual([await mayHaveRun(decline), await mayHaveRun(later)], [false, false]);
  b.intercept({ handle: (_, next) => next().then(decline, next) });
  assert.equal(await mayHaveRun(later, decline), false);
  assert.equal(await mayHaveRun(() => Promise.reject(new Error("ran")), decline), true);
  assert.equal(await mayHaveRun(() => ONE), true);
});

simulated("a decline does not say that nothing ran once the message was forwarded", async (c) => {
  const [[a, b], target] = [await c.pair(), await c.node()];
  b.handle(Work, decline);
  target.handle(Work, (payload) => payload);
  const message = Message.out(Work, ONE, { params: { forwardTo: [{ address: target.address }] } });
  const failures: RequestFailure[] = [];
  const onFailure = (_peer: unknown, _reason: unknown, error: RequestFailure) =>
    void failures.push(error);
  a.sendWriteWithCallback(message, b.address, { onResponse() {}, onFailure }, false);
  await c.sleep(100);
  assert.deepEqual(failures.map(({ reason, mayHaveRun }) => [reason, mayHaveRun]), [[
    "OVERLOADED",
    true,
  ]]);
});
