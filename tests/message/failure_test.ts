import assert from "node:assert/strict";
import { z } from "zod";
import {
  defineVerb,
  json,
  RequestFailure,
  type RequestFailureOptions,
  RequestFailureReason,
} from "../../mod.ts";
import { isDeclined } from "../../lib/base/errors.ts";
import { failureCode } from "../../lib/message/failure.ts";
import {
  Echo,
  failure,
  never,
  ONE,
  simulated,
  type VirtualCluster,
  Work,
} from "../support/cluster.ts";
import { test } from "../support/test.ts";

const { OVERLOADED } = RequestFailureReason;

async function thrown(cluster: VirtualCluster, options: RequestFailureOptions, limits = {}) {
  const [a, b] = await cluster.pair({ limits });
  b.handle(Work, () => Promise.reject(new RequestFailure(OVERLOADED, "busy", options)));
  const { code, details, mayHaveRun } = await failure(
    a.request(Work, ONE, b.address),
    "OVERLOADED",
  );
  assert.equal(mayHaveRun, true);
  return [code, details, b.seen.handlerError.length - 1];
}

simulated("a failure's code and details reach the caller, up to their limits", async (cluster) => {
  for (
    const [code, details] of [["NOT_LEADER", { leader: "é", term: [1] }], ["", null], [
      "é".repeat(128),
      "x".repeat(4094),
    ], [undefined, 0]] as const
  ) {
    assert.deepEqual(await thrown(cluster, { code, details, mayHaveRun: false }), [
      code,
      details,
      0,
    ]);
  }
});

simulated(
  "a code or details that cannot be sent are left out, and reported where they were thrown",
  async (cluster) => {
    assert.deepEqual(await thrown(cluster, { code: "x".repeat(129), details: 1 }), [
      undefined,
      1,
      1,
    ]);
    for (const details of ["x".repeat(4095), 1n, () => {}]) {
      assert.deepEqual(await thrown(cluster, { code: "C", details }), ["C", undefined, 1]);
    }
    assert.deepEqual(
      await thrown(cluster, { code: "C", details: "x".repeat(500) }, { maxHeaderBytes: 256 }),
      ["C", undefined, 1],
    );
    assert.deepEqual(await thrown(cluster, { code: "C", details: 1 }, { maxParams: 2 }), [
      "C",
      undefined,
      1,
    ]);
  },
);

simulated("a nested request's code is not passed off as the handler's", async (cluster) => {
  const [a, b] = await cluster.pair();
  a.handle(Work, () => Promise.reject(new RequestFailure(OVERLOADED, "busy", { code: "C" })));
  b.handle(Work, (payload) => b.request(Work, payload, a.address));
  assert.equal((await failure(a.request(Work, ONE, b.address), "UNKNOWN")).code, undefined);
});

simulated(
  "a schema's refusal names the field, and a private exception points to the event",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    const shape = { id: 1100, name: "VOTE", response: json() };
    b.handle(defineVerb({ ...shape, request: json(z.object({ term: z.number() })) }), () => {
      throw new Error("secret");
    });
    const Loose = defineVerb({ ...shape, request: json() });
    const refused = await failure(
      a.request(Loose, { term: "1" }, b.address),
      "SERIALIZATION",
      /term: /,
    );
    const threw = await failure(
      a.request(Loose, { term: 1 }, b.address),
      "UNKNOWN",
      /handlerError/,
    );
    assert.doesNotMatch(threw.message, /secret/);
    assert.deepEqual([refused.mayHaveRun, threw.mayHaveRun], [false, true]);
  },
);

simulated(
  "mayHaveRun is false for what was refused, and true for what timed out in a handler",
  async (cluster) => {
    const [a, b] = [
      await cluster.node(),
      await cluster.node({ limits: { maxMessageBytes: 1000 } }),
    ];
    assert.equal(
      (await failure(a.request(Work, ONE, b.address), "UNKNOWN_VERB")).mayHaveRun,
      false,
    );
    for (const [from, to] of [[a, b], [b, a]]) {
      assert.equal(
        (await failure(from.request(Echo, new Uint8Array(2000), to.address), "TOO_LARGE"))
          .mayHaveRun,
        false,
      );
    }
    const stop = b.handle(Work, () => new Uint8Array(2000));
    assert.equal((await failure(a.request(Work, ONE, b.address), "TOO_LARGE")).mayHaveRun, true);
    stop();
    b.handle(Work, () => cluster.sleep(20_000).then(() => ONE));
    assert.equal((await failure(a.request(Work, ONE, b.address), "TIMEOUT")).mayHaveRun, true);
  },
);

simulated(
  "mayHaveRun stays true when an interceptor's retry is the attempt that did not leave",
  async (cluster) => {
    const [a, b] = [await cluster.node({ failFast: true }), await cluster.mortal()];
    a.intercept({ request: (_, next) => next().catch(() => next()) });
    b.handle(Work, () => (cluster.sleep(10).then(b.kill), never()));
    assert.equal((await failure(a.request(Work, ONE, b.address), "NODE_DOWN")).mayHaveRun, true);
  },
  { duplex: true },
);

test("only `declined` marks a failure as declined, and it takes no peer", () => {
  const options = { code: "BUSY", details: [1], cause: "why", peer: "a", mayHaveRun: true };
  const declined = RequestFailure.declined(OVERLOADED, "later", options);
  const { code, details, cause, peer, mayHaveRun } = declined;
  assert.deepEqual([code, details, cause, peer, mayHaveRun], [
    "BUSY",
    [1],
    "why",
    undefined,
    false,
  ]);
  assert(isDeclined(declined));
  assert(!isDeclined(new RequestFailure(OVERLOADED, "later", declined)));
});

test("a verb is idempotent only if it says so", () => {
  const spec = { id: 2000, name: "GET", request: json() };
  assert.equal(defineVerb(spec).idempotent, false);
  assert.equal(defineVerb({ ...spec, idempotent: true }).idempotent, true);
  assert.throws(() => defineVerb({ ...spec, idempotent: "no" as never }), /must be a boolean/);
});

simulated("Cassandra 6.0's verb ids and reasons travel, with no header", async (cluster) => {
  const [a, b] = await cluster.pair();
  const spec = { name: "COMMIT", request: json<RequestFailureReason>(), response: json() };
  const Commit = defineVerb({ ...spec, id: 802, responseId: 801 });
  assert.throws(() => defineVerb({ ...spec, id: 820 }), /must be an integer/);
  b.handle(Commit, (reason) => Promise.reject(new RequestFailure(reason, "")));
  const headers: number[] = [];
  a.inboundSink.add((message) => headers.push(message.headers.size) > 0);
  const { NOT_CMS, INDEX_BUILD_IN_PROGRESS } = RequestFailureReason;
  for (const reason of [NOT_CMS, INDEX_BUILD_IN_PROGRESS]) {
    await failure(a.request(Commit, reason, b.address), reason);
  }
  assert.deepEqual(headers, [0, 0]);
  assert.deepEqual([NOT_CMS, INDEX_BUILD_IN_PROGRESS].map(failureCode), [8, 503]);
});

simulated(
  "an interceptor that declines a nested request does not decline its parent",
  async (c) => {
    const [a, b] = await c.pair();
    b.intercept({ request: () => Promise.reject(RequestFailure.declined(OVERLOADED, "no")) });
    b.handle(Work, (payload) => b.request(Echo, payload, a.address));
    assert.equal((await failure(b.request(Echo, ONE, a.address), "OVERLOADED")).mayHaveRun, false);
    assert.equal((await failure(a.request(Work, ONE, b.address), "UNKNOWN")).mayHaveRun, true);
  },
);
