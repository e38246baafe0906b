// A release's examples and the code of its manual, against today's entry points.

import assert from "node:assert/strict";
import { bytes, defineVerb, Message, MessagingService, none, Verb } from "../../mod.ts";
import { Identity } from "../support/certificates.ts";
import { codeBlocks } from "../support/markdown.ts";
import { Child, freePort, pathOf } from "../support/process.ts";
import { test } from "../support/test.ts";
import { deno, pinned, type Release, RELEASES } from "./releases.ts";

const PEM_FILES: Record<string, string> = {
  "tls.crt": "node.pem",
  "tls.key": "node.key",
  "ca.crt": "ca.pem",
};
const SCHEMA = "00000000-0000-3000-8000-000000000000";

function filesIn({ folder }: Release, path: string, ending: string): string[] {
  return [...Deno.readDirSync(`${folder}/${path}`)].map(({ name }) => `${folder}/${path}/${name}`)
    .filter((file) => file.endsWith(ending));
}

/** Stands in for the peers that the manual names, and for Cassandra. */
async function standIn(): Promise<MessagingService> {
  const node = new MessagingService({ port: 0 });
  node.handle(defineVerb({ id: 1000, name: "ANY", request: bytes, response: none }), () => {});
  node.handleStream("snapshot", ({ writable }) => new Blob(["state"]).stream().pipeTo(writable));
  node.handle(Verb.SCHEMA_VERSION_REQ, () => SCHEMA);
  node.handle(Verb.GOSSIP_DIGEST_SYN, (_, { from }) => {
    const state = { generation: 1, heartbeat: 1, values: { DC: { value: "north", version: 1 } } };
    const ack = { digests: [], states: new Map([[node.address, state]]) };
    node.send(Message.out(Verb.GOSSIP_DIGEST_ACK, ack), from);
  });
  await node.listen();
  return node;
}

/** Moves a block onto free loopback ports, and ends it even if it leaves a server running. */
function runnable(block: string, peers: MessagingService[]): string {
  return block.replace(/db(\d):7000/g, (_, n) => peers[n - 1].address)
    .replace(
      /MessagingService\((?:\{|(\)))/g,
      (_, end) => `MessagingService({ port: 0,${end ? "})" : ""}`,
    )
    .replace(/\/tls\/(tls\.crt|tls\.key|ca\.crt)/g, (_, file) => PEM_FILES[file])
    .replace('"0.0.0.0"', '"127.0.0.1"').replace("port: 9100", "port: 0") + "\nDeno.exit(0);";
}

for (const release of RELEASES) {
  const { commit, folder } = release;
  const blocks = [`${folder}/README.md`, ...filesIn(release, "docs", ".md")].flatMap(codeBlocks)
    .map((block) => pinned(block, release.imports));

  test(`the examples and the manual of ${commit} type-check`, async () => {
    const files = blocks.map((_, index) => `${folder}/block_${index}.ts`);
    files.forEach((file, index) => Deno.writeTextFileSync(file, blocks[index]));
    await deno(release, "check", ...files, ...filesIn(release, "docs/examples", ".ts"));
  });

  test(`the code of the manual of ${commit} runs`, async () => {
    await using stack = new AsyncDisposableStack();
    const peers = (await Promise.all([1, 2, 3].map(standIn))).map((peer) => stack.use(peer));
    const { cert, key, ca } = new Identity("authority").issue();
    for (const [name, text] of [["node.pem", cert], ["node.key", key], ["ca.pem", ca]]) {
      await Deno.writeTextFile(`${folder}/${name}`, text);
    }
    let printed = "";
    for (const block of blocks) {
      // A worker's module is run by the block that follows it.
      const isWorker = block.startsWith("// hash.ts");
      const [file, source] = isWorker ? ["hash.ts", block] : ["running.ts", runnable(block, peers)];
      await Deno.writeTextFile(`${folder}/${file}`, source);
      if (!isWorker) printed += await deno(release, "run", "-A", file);
    }
    for (const line of commit === "7c8847b" ? ["blue", "true"] : ["blue", "TIMEOUT", "true"]) {
      assert(printed.split("\n").includes(line), line);
    }
    assert.equal(await Deno.readTextFile(`${folder}/copy.bin`), "state");
  });

  test(`the examples of ${commit} run`, async () => {
    // The demo starts more processes, which find this file by themselves.
    const imports = { "@internode/messaging": pathOf("mod.ts") };
    await Deno.writeTextFile(
      `${folder}/docs/deno.json`,
      JSON.stringify({ imports, links: [pathOf(".")] }),
    );
    assert.match(
      await deno(release, "run", "-A", "docs/examples/demo.ts"),
      /2 peers voted[^]*TIMEOUT/,
    );

    await using stack = new AsyncDisposableStack();
    const { address } = stack.use(await standIn());
    assert.match(
      await deno(release, "run", "-A", "docs/examples/inspect_cassandra.ts", address),
      new RegExp(`${SCHEMA}[^]*DC "north"`),
    );

    const ports = [freePort(), freePort()].map(String);
    const [a, b] = [ports, ports.toReversed()].map((args) =>
      stack.use(
        Child.deno(`${folder}/docs/examples/kv_store.ts`, args, [
          "-A",
          "--no-lock",
          "--config",
          pathOf("deno.json"),
        ]),
      )
    );
    await Promise.all([a.line(), b.line()]);
    assert.deepEqual([await a.ask("put colour blue"), await b.ask("get colour")], ["ok", "blue"]);
  });
}
