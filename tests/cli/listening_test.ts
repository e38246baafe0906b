import assert from "node:assert/strict";
import { randomInt } from "node:crypto";
import { PREFERRED_PORT } from "../../lib/cli/arguments.ts";
import { Identity } from "../support/certificates.ts";
import { Echo, live, Note, type TestNode } from "../support/cluster.ts";
import { freePort } from "../support/process.ts";
import { test } from "../support/test.ts";
import { assertFails, fileWith, printed } from "./support.ts";

/** The addresses that the command line went by in one run. */
async function seenAs(node: TestNode, ...flags: string[]) {
  const from = new Set<string>();
  const stop = node.inboundSink.add((message) => from.add(message.from!).size > 0);
  await printed(["ping", node.address, ...flags]).finally(stop);
  return [...from].join();
}

/** An address of its own, so that no other run can hold the preferred port. */
const HOST = `127.17.${randomInt(256)}.${randomInt(1, 255)}`;

live("it opens no port for a duplex peer, unless it is told how to", async (cluster) => {
  const node = await cluster.node();
  const port = freePort();
  assert.match(await seenAs(node), /^client-\w+\.invalid:1$/);
  assert.equal(await seenAs(node, "--port", `${port}`), `127.0.0.1:${port}`);
  assert.match(await seenAs(node, "--hostname", "127.0.0.1"), /^127\.0\.0\.1:\d+$/);
  assert.equal(await seenAs(node, "--broadcast-address", `127.0.0.1:${port}`), `127.0.0.1:${port}`);
});

live(
  "it prefers one port, takes a free one if that is held, but keeps to --port",
  async (cluster) => {
    const node = await cluster.node();
    const flags = ["--hostname", HOST];
    assert.equal(await seenAs(node, ...flags), `${HOST}:${PREFERRED_PORT}`);
    assert.equal(await seenAs(node, ...flags), `${HOST}:${PREFERRED_PORT}`);
    await cluster.node({ hostname: HOST, port: PREFERRED_PORT });
    assert.match(await seenAs(node, ...flags), new RegExp(`^${HOST}:(?!${PREFERRED_PORT}$)\\d+$`));
    await assertFails(
      ["ping", node.address, ...flags, "--port", `${PREFERRED_PORT}`],
      2,
      /in use/i,
    );
  },
  { duplex: false },
);

live(
  "each command listens for a peer that dials back, and sends nothing twice",
  async (cluster) => {
    const node = await cluster.node();
    // Each is a process, which must stay open until it has finished.
    const run = (args: string[]) => printed(args, new Uint8Array());
    const notes: string[] = [];
    const arrived = Promise.withResolvers<void>();
    node.handle(
      Note,
      (note) => notes.push(new TextDecoder().decode(note)) === 2 && arrived.resolve(),
    );
    assert.equal(await printed(["call", node.address, `${Echo.id}`, "-"], Uint8Array.of(55)), "7");
    assert.equal(node.metrics().processed, 1);
    assert.equal(await run(["call", node.address, `${Note.id}`, "1", "--one-way"]), "sent");
    assert.equal(await run(["call", node.address, "NOTE", "32"]), "sent");
    await arrived.promise;
    assert.deepEqual(notes, ["1", "2"]);
    assert.match(await run(["load", node.address, "--duration", "0.05"]), /a second/);
    assert.match(await run(["inspect", node.address]), /ECHO_BYTES/);
  },
  { duplex: false },
);

test("it does not take the address of a peer that is down, and answer itself", async () => {
  const flags = ["--hostname", HOST, "--min-version", "10"];
  await assertFails(["ping", `${HOST}:${PREFERRED_PORT}`, ...flags], 3, /unreachable/);
});

live("--ca alone reaches a node that asks for no certificate", async (cluster) => {
  const tls = { ...new Identity("ca").issue(), mutual: false };
  const flags = ["--ca", await fileWith(cluster, tls.ca)];
  const node = await cluster.node({ tls });
  await printed(["ping", node.address, ...flags]);
  assert(node.seen.connect[0].encrypted);
  const other = await fileWith(cluster, new Identity("other").issue().ca);
  await assertFails(["ping", node.address, "--ca", other], 3, /unreachable/);
  const dialsBack = await cluster.node({ tls, duplex: false });
  await assertFails(["ping", dialsBack.address, ...flags], 2, /needs --cert and --key/);
});
