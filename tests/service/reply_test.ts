import assert from "node:assert/strict";
import {
  bytes,
  defineVerb,
  json,
  Message,
  noReply,
  RequestFailureReason,
  text,
  Verb,
} from "../../mod.ts";
import { failure, ONE, simulated, times, Work } from "../support/cluster.ts";
import { Mock } from "../support/mock.ts";

simulated(
  "a callback hears exactly one outcome, and one that throws harms nothing",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    b.handle(Work, ([kind], { message, from }) => {
      if (kind === 1) times(2, () => b.send(message.responseWith(ONE, { note: "é" }), from));
      if (kind === 2) {
        b.send(message.failureResponse(RequestFailureReason.INCOMPATIBLE_SCHEMA), from);
      }
      return noReply;
    });
    const heard: unknown[] = [];
    for (const kind of [1, 2, 3]) {
      a.sendWithCallback(Message.out(Work, Uint8Array.of(kind), { timeoutMs: 100 }), b.address, {
        onResponse(message) {
          heard.push([message.from, message.payload, message.header("note")]);
          throw new Error("from the callback");
        },
        onFailure: (from, reason) => heard.push([from, reason]),
      });
      await cluster.sleep(200);
    }
    assert.deepEqual(heard, [[b.address, ONE, "é"], [b.address, "INCOMPATIBLE_SCHEMA"], [
      b.address,
      "TIMEOUT",
    ]]);
    assert.deepEqual(a.seen.handlerError.map(({ source }) => source), ["callback"]);
  },
);

simulated("a 64-bit id is echoed exactly, under the verb's own response id", async (cluster) => {
  const [a, b] = await cluster.pair();
  const Wide = defineVerb({
    id: 2000,
    name: "WIDE",
    request: bytes,
    response: bytes,
    responseId: 2001,
  });
  b.handle(Wide, (payload) => payload);
  for (const id of [-(2 ** 31), 2 ** 53 - 1, 2n ** 63n - 1n, -(2n ** 63n)]) {
    const reply = await new Promise<Message>((onResponse, onFailure) =>
      a.sendWithCallback(Message.out(Wide, ONE, { id }), b.address, { onResponse, onFailure })
    );
    assert.deepEqual([reply.id, reply.verb.id], [id, 2001]);
  }
});

simulated("ids wrap within 31 bits and skip 0", async (cluster) => {
  const a = await cluster.node({ random: () => 1 - 2 / 2 ** 31 });
  const b = await cluster.node();
  const Id = defineVerb({ id: 2000, name: "ID", request: text, response: json<number>() });
  b.handle(Id, (_, { message }) => Number(message.id));
  assert.deepEqual(await Promise.all(times(4, () => a.request(Id, "", b.address))), [
    2 ** 31 - 2,
    2 ** 31 - 1,
    1,
    2,
  ]);
});

simulated(
  "neither a reply meant for an earlier process nor another peer's settles a request",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    const asked: Message<Uint8Array, Uint8Array>[] = [];
    b.handle(Work, (_, { message }) => (asked.push(message), noReply));
    const first = failure(a.request(Work, ONE, b.address), "CLOSED");
    await cluster.sleep(50);
    await a.shutdown({ graceful: false });
    await first;

    const again = await cluster.node(cluster.host(1));
    const second = again.request(Work, ONE, b.address);
    await cluster.sleep(50);
    b.send(asked[0].responseWith(Uint8Array.of(7)), again.address);
    await (await new Mock(cluster).dial(again.address)).send({
      verb: Verb.REQUEST_RSP,
      id: asked[1].id,
      payload: Uint8Array.of(8),
    });
    await cluster.sleep(50);
    b.send(asked[1].responseWith(Uint8Array.of(9)), again.address);
    assert.deepEqual([...await second], [9]);
    assert.equal(again.metrics().droppedByVerb.REQUEST_RSP, cluster.duplex ? 1 : 2);
  },
);
