import assert from "node:assert/strict";
import { getEventListeners } from "node:events";
import { Message } from "../../mod.ts";
import { Echo, never, Note, ONE, simulated, times } from "../support/cluster.ts";

simulated(
  "a signal rejects with its reason, withdraws what is queued, and is let go",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    const reason = new Error("enough");
    await assert.rejects(
      a.request(Echo, ONE, b.address, { signal: AbortSignal.abort(reason) }),
      reason,
    );
    const controller = new AbortController();
    const { signal } = controller;
    await Promise.all(times(1000, () => a.request(Echo, ONE, b.address, { signal })));
    assert.equal(getEventListeners(signal, "abort").length, 0);
    const requests = times(10, () => a.request(Echo, ONE, b.address, { signal }));
    assert.equal(getEventListeners(signal, "abort").length, 1);
    controller.abort(reason);
    await Promise.all(requests.map((request) => assert.rejects(request, reason)));
    await cluster.sleep(100);
    assert.deepEqual([b.in.receivedCount, a.dropped("ABORTED")], [1000, 10]);
  },
);

simulated("a handler's signal aborts at shutdown", async (cluster) => {
  const [a, b] = await cluster.pair();
  const signal = new Promise<AbortSignal>((resolve) =>
    b.handle(Note, (_, context) => (resolve(context.signal), never()))
  );
  a.send(Message.out(Note, ONE), b.address);
  assert.equal((await signal).aborted, false);
  await b.shutdown({ graceful: false });
  assert.equal((await signal).reason.reason, "CLOSED");
});
