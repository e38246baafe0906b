import assert from "node:assert/strict";
import { RequestFailure, RequestFailureReason } from "../../mod.ts";
import { Echo, failure, MiB, ONE, randomBytes, simulated, Work } from "../support/cluster.ts";

simulated("a handler's exception stays private, unless it is a RequestFailure", async (cluster) => {
  const [a, b] = await cluster.pair();
  b.handle(Work, ([kind]) => {
    if (kind === 0) throw new Error("secret");
    if (kind === 1) return Promise.reject(null);
    throw new RequestFailure(RequestFailureReason.READ_SIZE, "too \x1b[31mbig");
  });
  for (const kind of [0, 1]) {
    const error = await failure(a.request(Work, Uint8Array.of(kind), b.address), "UNKNOWN");
    assert.deepEqual([error.message, error.peer, error.remote], [
      `WORK to ${b.address} failed with UNKNOWN: the handler threw; see the peer's handlerError event`,
      b.address,
      true,
    ]);
  }
  await failure(
    a.request(Work, Uint8Array.of(2), b.address),
    "READ_SIZE",
    /too \\u\{1b\}\[31mbig$/,
  );
  assert.match(String(b.seen.handlerError[0].error), /secret/);
});

simulated(
  "a verb that the peer cannot handle fails by name, between two that run",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    await Promise.all([
      a.request(Echo, ONE, b.address),
      failure(
        a.request(Work, ONE, b.address),
        "UNKNOWN_VERB",
        /^WORK to .* no handler for the verb id 1002/,
      ),
      a.request(Echo, ONE, b.address),
      failure(a.request(Work, randomBytes(MiB), b.address), "UNKNOWN_VERB"),
    ]);
    assert.deepEqual(b.seen.disconnect, []);
  },
);

simulated(
  "a nested request's failure does not claim that the outer handler never ran",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    b.handle(Work, (payload, parent) => b.request(Work, payload, a.address, { parent }));
    await failure(
      a.request(Work, ONE, b.address),
      "UNKNOWN",
      /failed with UNKNOWN: WORK to .* UNKNOWN_VERB/,
    );
  },
);
