import assert from "node:assert/strict";
import { Message } from "../../mod.ts";
import { Identity } from "../support/certificates.ts";
import { Echo, failure, live, MiB, never, Note, ONE, simulated, Work } from "../support/cluster.ts";
import { Mock } from "../support/mock.ts";
import { freePort, pathOf, run } from "../support/process.ts";
import { test } from "../support/test.ts";

simulated(
  "a graceful shutdown finishes requests, handlers and queues, and refuses new work",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    let notes = 0;
    b.handle(Note, () => notes++);
    b.handle(Work, (payload) => cluster.sleep(200).then(() => payload));
    a.handle(
      Work,
      (payload, parent) =>
        cluster.sleep(300).then(() => a.request(Echo, payload, b.address, { parent })),
    );
    const underWay = [a.request(Work, ONE, b.address), b.request(Work, ONE, a.address)];
    await cluster.sleep(50);
    a.send(Message.out(Note, new Uint8Array(2 * MiB)), b.address);
    const stopping = a.shutdown();
    await failure(a.request(Echo, ONE, b.address), "CLOSED");
    await failure(b.request(Echo, ONE, a.address), "CLOSED", /shutting down/);
    assert.deepEqual(await Promise.all(underWay), [ONE, ONE]);
    await stopping;
    assert(notes === 1 && cluster.now < 400);
  },
);

simulated(
  "shutdown with a stuck handler, a blocked write and a pending dial keeps to its grace period",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    const deaf = await new Mock(cluster).listen((socket) => socket.accept());
    cluster.network.partition("127.0.1.1", "127.0.1.99");
    a.handle(Note, never);
    b.send(Message.out(Note, ONE), a.address);
    const pending = [deaf.address, "127.0.1.99:7000"].map((to) =>
      failure(a.request(Echo, new Uint8Array(MiB), to), "CLOSED")
    );
    await cluster.sleep(100);
    await Promise.all([a.shutdown({ timeoutMs: 500 }), a.shutdown(), ...pending]);
    assert(cluster.now >= 600 && cluster.now < 610);
    await a.shutdown();
    assert.equal(a.send(Message.out(Note, ONE), b.address), false);
    await assert.rejects(a.listen(), /make a new one/);
    await cluster.node(cluster.host(1));
  },
);

simulated("a handler may shut its own node down", async (cluster) => {
  const [a, b] = await cluster.pair();
  const stopped = new Promise((resolve) =>
    b.handle(Work, (payload) => (resolve(b.shutdown()), payload))
  );
  assert.deepEqual(await a.request(Work, ONE, b.address), ONE);
  await stopped;
});

for (const mode of ["TCP", "TLS"]) {
  live(`a ${mode} port is free as soon as shutdown resolves`, async (cluster) => {
    const options = {
      port: freePort(),
      tls: mode === "TLS" ? new Identity("ca").issue() : undefined,
    };
    for (let round = 0; round < 20; round++) {
      await using node = await cluster.node(options);
      if (round % 2) assert.deepEqual(await node.request(Echo, ONE, node.address), ONE);
    }
  });
}

async function runProgram(body: string) {
  const source = `import { MessagingService, Verb } from "@internode/messaging";
    const node = new MessagingService({ port: 0 });
    await node.listen();
    ${body}`;
  const input = new TextEncoder().encode(source);
  // Far less than any timer that a node could leave behind.
  return await run(Deno.execPath(), ["run", "--allow-net", "-"], {
    input,
    cwd: pathOf("."),
    signal: AbortSignal.timeout(60_000),
  });
}

live(
  "a process exits by itself after shutdown, even with a blocked write, and prints nothing",
  async (cluster) => {
    const deaf = await new Mock(cluster).listen((socket) => socket.accept());
    const result = await runProgram(`
    await node.request(Verb.ECHO_REQ, undefined, node.address);
    const blocked = node.request(Verb.READ_REQ, new Uint8Array(64 << 20), "${deaf.address}", { timeoutMs: 600_000 }).catch((e) => e.reason);
    await node.shutdown({ timeoutMs: 300 });
    console.log(await blocked);`);
    assert.deepEqual(result, { code: 0, stdout: "CLOSED\n", stderr: "" });
  },
);

test("a process stays alive for a request that waits out a backoff", async () => {
  const result = await runProgram(`
    node.request(Verb.ECHO_REQ, undefined, "127.0.0.1:${freePort()}", { timeoutMs: 400 })
      .catch((error) => console.log(error.reason)).then(() => node.shutdown());`);
  assert.deepEqual(result, { code: 0, stdout: "TIMEOUT\n", stderr: "" });
});
