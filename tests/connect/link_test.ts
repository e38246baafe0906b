import assert from "node:assert/strict";
import { ConnectionType, Verb } from "../../mod.ts";
import { encodeHello } from "../../lib/wire/hello.ts";
import { CONTROL_VERB_ID, ControlKind } from "../../lib/wire/control_message.ts";
import {
  budgets,
  Echo,
  failure,
  KiB,
  never,
  ONE,
  simulated,
  times,
  type VirtualCluster,
  Work,
} from "../support/cluster.ts";
import { HELLO, Mock, type MockSocket, rawControl } from "../support/mock.ts";
import { hex, rawMessage } from "../support/wire.ts";

const duplex = true;
const REPLY = Echo.reply!.id;

/** A mock that does this with the first request of each connection. */
function answerer(
  cluster: VirtualCluster,
  answer: (socket: MockSocket, id: number | bigint) => unknown,
) {
  return new Mock(cluster).listen(async (socket) => {
    await socket.acceptDuplex();
    await answer(socket, (await socket.read()).id);
    await socket.drain();
    socket.close();
  });
}

const BAD_HELLOS: [string, Uint8Array, RegExp][] = [
  ["an oversized", hex("ffff"), /hello takes 65535 bytes/],
  ["a damaged", encodeHello(HELLO).fill(7, 5, 6), /hello is malformed/],
];

for (const [what, hello, cause] of BAD_HELLOS) {
  simulated(`${what} hello from a dialler closes that connection alone`, async (cluster) => {
    const [a, b] = await cluster.pair();
    await a.request(Echo, ONE, b.address);
    const socket = await new Mock(cluster).dial(b.address, { duplex });
    await socket.sayHello(hello);
    assert.equal(await socket.drain(), 0);
    assert.match(b.seen.refused[0].error.message, cause);
    await a.request(Echo, ONE, b.address);
    assert.deepEqual(b.seen.disconnect, []);
  }, { duplex });

  simulated(
    `${what} hello from an acceptor fails the dial before any payload leaves`,
    async (cluster) => {
      const a = await cluster.node({ failFast: true });
      const rest = Promise.withResolvers<number>();
      const mock = await new Mock(cluster).listen(async (socket) => {
        await socket.acceptDuplex(hello);
        rest.resolve(await socket.drain());
      });
      const error = await failure(a.request(Echo, ONE, mock.address), "NODE_DOWN", cause);
      assert.deepEqual([error.mayHaveRun, await rest.promise], [false, 0]);
    },
    { duplex },
  );
}

const BAD_CONTROLS: [string, (socket: MockSocket) => Promise<void>, RegExp][] = [
  ["is empty", (socket) => socket.send({ verb: CONTROL_VERB_ID }), /control message is malformed/],
  [
    "is oversized",
    (socket) => socket.send(rawControl(ControlKind.BEAT, ...times(5000, () => 0))),
    /the limit is 4096/,
  ],
  [
    "lacks a value",
    (socket) => socket.send(rawControl(ControlKind.CANCEL, 1, 2)),
    /CANCEL has the wrong values/,
  ],
  [
    "asks for no known connection",
    (socket) => socket.send(rawControl(ControlKind.OPEN, 9)),
    /OPEN has the wrong values/,
  ],
  [
    "spans frames",
    (socket) => socket.frame(rawMessage({ verb: CONTROL_VERB_ID, size: 2 ** 30 }), false),
    /spans frames/,
  ],
];

for (const [what, say, cause] of BAD_CONTROLS) {
  simulated(
    `a control message that ${what} closes that connection alone, at either end`,
    async (cluster) => {
      const [a, b] = await cluster.pair();
      await a.request(Echo, ONE, b.address);
      const socket = await new Mock(cluster).dialDuplex(a.address);
      await say(socket);
      await socket.drain();
      const mock = await answerer(cluster, say);
      await failure(a.request(Echo, ONE, mock.address, { timeoutMs: 100 }), "TIMEOUT");
      await a.request(Echo, ONE, b.address);
      assert.deepEqual(a.seen.disconnect.map(({ direction }) => direction), [
        "inbound",
        "outbound",
      ]);
      for (const { error } of a.seen.disconnect) assert.match(error!.message, cause);
    },
    { duplex },
  );
}

simulated(
  "an acceptor answers a BEAT with a BEAT, and a CANCEL with a CANCELLED",
  async (cluster) => {
    const { BEAT, CANCEL, CANCELLED } = ControlKind;
    const socket = await new Mock(cluster).dialDuplex((await cluster.node()).address);
    await socket.send(rawControl(BEAT));
    assert.equal((await socket.readControl())?.kind, BEAT);
    await socket.send(rawControl(CANCEL, 7));
    assert.deepEqual(await socket.readControl(), { kind: CANCELLED, serial: 7 });
  },
  { duplex },
);

simulated("control messages of unknown kinds are skipped, at either end", async (cluster) => {
  const a = await cluster.node();
  const unknown = { verb: CONTROL_VERB_ID, payload: hex("c8 ffff") };
  const socket = await new Mock(cluster).dialDuplex(a.address);
  await socket.send(unknown, { verb: Echo.id, id: 5, payload: ONE }, unknown);
  assert.deepEqual(await socket.read(), { id: 5, verb: REPLY, payload: ONE });
  const mock = await answerer(
    cluster,
    (socket, id) => socket.send(unknown, { verb: REPLY, id, payload: ONE }),
  );
  assert.deepEqual(await a.request(Echo, ONE, mock.address), ONE);
  assert.deepEqual([a.seen.disconnect, a.metrics().dropped], [[], []]);
}, { duplex });

for (
  const [name, verb] of [["the application's", Work.id], ["a built-in", Verb.ECHO_REQ]] as const
) {
  simulated(
    `${name} request on a dialled connection closes it, and does not run`,
    async (cluster) => {
      const a = await cluster.node();
      a.handle(Work, (payload) => payload);
      const mock = await answerer(cluster, (socket) => socket.send({ verb }));
      await failure(a.request(Echo, ONE, mock.address, { timeoutMs: 100 }), "TIMEOUT");
      assert.match(a.seen.disconnect[0].error!.message, /only replies/);
      assert.equal(a.metrics().processed, 0);
    },
    { duplex },
  );
}

simulated(
  "a reply on a dialled connection is held to the size limit, whatever it announces",
  async (cluster) => {
    const a = await cluster.node({ limits: { maxMessageBytes: KiB } });
    const whole = await answerer(
      cluster,
      (socket, id) => socket.send({ verb: REPLY, id, payload: new Uint8Array(2 * KiB) }),
    );
    const huge = await answerer(
      cluster,
      (socket, id) => socket.frame(rawMessage({ verb: REPLY, id, size: 2 ** 30 }), false),
    );
    for (const { address } of [whole, huge]) {
      await failure(a.request(Echo, ONE, address), "TOO_LARGE");
    }
    assert(
      a.metrics().inbound.every(({ usingBytes }) => usingBytes === 0),
    );
  },
  { duplex },
);

simulated("a reply on a dialled connection passes the inbound filters", async (cluster) => {
  const [a, b] = await cluster.pair();
  a.inboundSink.add(() => false);
  await failure(a.request(Echo, ONE, b.address), "TIMEOUT");
  assert.equal(a.dropped("FILTERED"), 1);
}, { duplex });

simulated("a dialled peer cannot answer a request that went to another", async (cluster) => {
  const [a, b] = await cluster.pair();
  const asked = Promise.withResolvers<number | bigint>();
  b.handle(
    Work,
    (payload, { message }) => (asked.resolve(message.id), cluster.sleep(100).then(() => payload)),
  );
  const reply = a.request(Work, ONE, b.address);
  const forged = { verb: Work.reply!.id, id: await asked.promise, payload: hex("66") };
  const mock = await answerer(cluster, (socket, id) => socket.send(forged, { verb: REPLY, id }));
  await a.request(Echo, ONE, mock.address);
  assert.deepEqual(await reply, ONE);
}, { duplex });

simulated("nothing is taken from a dialled peer that authenticate refuses", async (cluster) => {
  const a = await cluster.node({ authenticate: () => cluster.sleep(50).then(() => false) });
  const mock = await answerer(
    cluster,
    (socket, id) => socket.send(rawControl(ControlKind.GOODBYE, 0, 0), { verb: REPLY, id }),
  );
  const error = await failure(a.request(Echo, ONE, mock.address, { timeoutMs: 500 }), "TIMEOUT");
  assert.deepEqual([error.mayHaveRun, a.reachability, a.seen.refused[0].reason], [
    true,
    [],
    "authentication",
  ]);
}, { duplex });

simulated("backpressure is not mistaken for death", async (cluster) => {
  const a = await cluster.node();
  const b = await cluster.node({ limits: { inbound: budgets(64 * KiB, 0) } });
  let first = true;
  b.handle(Work, async () => {
    if (first) await cluster.sleep((first = false, 90_000));
    return ONE;
  });
  await Promise.all(
    times(
      40,
      () =>
        a.request(Work, new Uint8Array(40 * KiB), b.address, {
          timeoutMs: 100_000,
          failFast: true,
        }),
    ),
  );
  assert(b.in.throttledCount > 0);
  assert.deepEqual([a.seen.disconnect, a.reachability, b.reachability], [[], [`${b.address} up`], [
    `${a.address} up`,
  ]]);
}, { duplex });

simulated("idle connections stay open, and a silent one is closed", async (cluster) => {
  const [a, b] = [await cluster.node(), await cluster.mortal()];
  b.handle(Work, never);
  await a.request(Echo, ONE, b.address, { connection: ConnectionType.URGENT });
  await cluster.sleep(120_000);
  assert.equal(a.seen.disconnect.length, 0);
  const thawed = b.freeze(40_000);
  const began = cluster.now;
  assert.match((await a.next("disconnect")).error!.message, /does not answer/);
  assert(cluster.now - began < 36_000);
  await thawed;
}, { duplex });
