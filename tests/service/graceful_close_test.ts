import assert from "node:assert/strict";
import { ConnectionType, type Transport } from "../../mod.ts";
import {
  budgets,
  Echo,
  KiB,
  live,
  Note,
  ONE,
  simulated,
  type TestNode,
  times,
  Work,
} from "../support/cluster.ts";
import { pathOf, run } from "../support/process.ts";

const duplex = true;

const CLOSES: Record<string, (node: TestNode, peer: string, timeoutMs: number) => Promise<void>> = {
  shutdown: (node, _, timeoutMs) => node.shutdown({ timeoutMs }),
  closeOutbound: (node, peer, timeoutMs) => node.closeOutbound(peer, { timeoutMs }),
};

for (const [name, close] of Object.entries(CLOSES)) {
  for (const listens of [true, false]) {
    for (const why of ["is paused", "pushes back"]) {
      simulated(
        `a ${listens ? "node" : "client"}'s ${name} waits for a peer that ${why}`,
        async (c) => {
          const a = listens ? await c.node() : c.client();
          const b = await c.mortal({ limits: { inbound: budgets(8 * KiB, 0) } });
          let notes = 0;
          b.handle(Note, () => (notes++, c.sleep(why === "is paused" ? 0 : 300)));
          await a.request(Echo, ONE, b.address);
          if (why === "is paused") b.freeze(7000);
          times(
            50,
            () => a.notify(Note, new Uint8Array(2 * KiB), b.address, { timeoutMs: 60_000 }),
          );
          await close(a, b.address, 20_000);
          assert(notes === 50 && c.now > 4000 && c.now < 7100, `${notes} ran in ${c.now} ms`);
        },
        { duplex },
      );
    }
  }

  simulated(
    `${name} keeps dialling through its grace period for a peer that is paused`,
    async (cluster) => {
      const [a, b] = [await cluster.node(), await cluster.mortal()];
      let notes = 0;
      b.handle(Note, () => void notes++);
      b.freeze(7000);
      a.notify(Note, ONE, b.address);
      await close(a, b.address, 20_000);
      assert.equal(notes, 1);
    },
    { duplex },
  );

  simulated(
    `${name} waits no longer than its grace for a peer that is cut off`,
    async (cluster) => {
      const [a, b] = await cluster.pair();
      await a.request(Echo, ONE, b.address);
      cluster.network.partition(a.address, b.address);
      a.notify(Note, ONE, b.address);
      await close(a, b.address, 3000);
      assert(cluster.now > 3000 && cluster.now < 3050);
      cluster.network.heal();
    },
    { duplex },
  );

  simulated(
    `${name} does not spend its grace on a silent peer that has read all`,
    async (cluster) => {
      const [a, b] = await cluster.pair();
      a.notify(Note, ONE, b.address, { timeoutMs: 60_000 });
      await cluster.sleep(2000);
      cluster.network.partition(a.address, b.address);
      await close(a, b.address, 10_000);
      assert(cluster.now < 3100);
      cluster.network.heal();
    },
    { duplex },
  );
}

simulated("a shutdown waits for a paused caller to take its reply", async (cluster) => {
  const [a, b] = [await cluster.mortal(), await cluster.node()];
  b.handle(Work, () => (a.freeze(3000), new Uint8Array(200 * KiB)));
  const request = a.request(Work, ONE, b.address, { connection: ConnectionType.LARGE });
  await cluster.sleep(50);
  await b.shutdown();
  assert(cluster.now > 3000);
  assert.equal((await request).length, 200 * KiB);
}, { duplex });

simulated(
  "a node reads what has arrived, though its writes to that socket fail",
  async (cluster) => {
    const host = cluster.place();
    let broken = false;
    const listen: Transport["listen"] = async (address) => {
      const listener = await host.transport.listen(address);
      const accept = async () => {
        const socket = await listener.accept();
        const write = (bytes: Uint8Array) =>
          broken ? Promise.reject(new Error("broken pipe")) : socket.write(bytes);
        return { ...socket, write };
      };
      return { ...listener, accept };
    };
    const limits = { inbound: budgets(8 * KiB, 0) };
    const b = await cluster.node({ ...host, transport: { ...host.transport, listen }, limits });
    const a = cluster.client();
    let notes = 0;
    b.handle(Note, () => (notes++, cluster.sleep(100)));
    times(50, () => a.notify(Note, new Uint8Array(2 * KiB), b.address));
    await cluster.sleep(50);
    broken = true;
    await a.shutdown({ graceful: false });
    await cluster.sleep(3000);
    assert.equal(notes, 50);
  },
  { duplex },
);

for (const action of ["flood", "close"]) {
  live(
    `a client's process ends only when its peer has read all, after a ${action}`,
    async (cluster) => {
      const b = await cluster.node({ limits: { inbound: budgets(8 * KiB, 0) } });
      let notes = 0;
      let last;
      b.handle(Note, () => (notes++, last = b.sleep(20)));
      const script = pathOf("tests/service/client_process.ts");
      const { code } = await run(Deno.execPath(), [
        "run",
        "-q",
        "--allow-net",
        script,
        action,
        b.address,
        "{}",
      ]);
      assert.deepEqual([code, notes], [0, 100]);
      await last;
    },
  );
}
