import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { defineVerb, noReply, RequestFailure, RequestFailureReason, text } from "../../mod.ts";
import { Identity } from "../support/certificates.ts";
import { type Cluster, live } from "../support/cluster.ts";
import { cli, freePort } from "../support/process.ts";
import { test } from "../support/test.ts";

const Text = defineVerb({ id: 2000, name: "TEXT", request: text, response: text });

async function echoNode(cluster: Cluster, options = {}) {
  const node = await cluster.node(options);
  node.handle(Text, (payload) => {
    if (payload === '"fail"') {
      throw new RequestFailure(RequestFailureReason.READ_SIZE, "\x1b]0;title\x07no");
    }
    return payload === '"hang"' ? noReply : payload === '"raw"' ? "\x1b[2Jplain" : payload;
  });
  return node;
}

async function fileWith(cluster: Cluster, content: Uint8Array | string) {
  const path = await Deno.makeTempFile();
  cluster.defer(() => Deno.remove(path));
  await Deno.writeFile(path, Buffer.from(content));
  return path;
}

test("--help exits 0, and wrong usage exits 2 with the cause", async () => {
  const help = await cli(["--help"]);
  assert(help.code === 0 && help.stdout.includes("Exit codes"));
  const cases = [
    [["pong", "a:1"], /"pong" is not a command/],
    [["ping"], /needs a peer/],
    [["ping", "localhost"], /has no port/],
    [["ping", "localhost:1", "--cont", "1"], /--cont/],
    [["ping", "localhost:1", "--count", "x"], /--count must be a whole number/],
    [["ping", "localhost:1", "--cert", "x"], /all of --cert, --key and --ca/],
    [["call", "localhost:1", "GET"], /numeric verb id/],
    [["call", "localhost:1", "2000", "{bad"], /not JSON/],
    [["call", "localhost:1", "2000", "--file", "missing.json"], /"missing.json" cannot be read/],
  ] as const;
  for (const [args, message] of cases) {
    const { code, stderr } = await cli([...args]);
    assert.match(stderr, message);
    assert.equal(code, 2);
  }
});

live("ping times each of the three connections, over TLS too", async (cluster) => {
  const { stdout } = await cli(["ping", (await cluster.node()).address]);
  assert.match(stdout, /version 13\n.*median.*\nurgent .* ms\nsmall .* ms\nlarge .* ms\n$/);
  const tls = new Identity("ca").issue();
  const node = await cluster.node({ tls });
  const flags = await Promise.all(
    Object.entries(tls).map(async ([name, pem]) =>
      `--${name}=${await fileWith(cluster, Buffer.from(`\ufeff${pem}`, "utf16le"))}`
    ),
  );
  const report = JSON.parse(
    (await cli(["ping", node.address, "--json", "--count", "2", ...flags])).stdout,
  );
  assert.equal(report.connections.length, 3);
  assert.deepEqual(Object.values(node.out.connections).map(({ completed }) => completed), [
    3,
    3,
    3,
  ]);
});

live(
  "call takes its payload from an argument, a file or standard input, as people save it",
  async (cluster) => {
    const { address } = await echoNode(cluster);
    const payload = '{\r\n  "é": 12345678901234567890\r\n}\r\n';
    const printed = { code: 0, stdout: payload.replaceAll("\r", ""), stderr: "" };
    assert.deepEqual(await cli(["call", address, "2000", payload]), printed);
    for (
      const saved of [
        Buffer.from(`\ufeff${payload}`),
        Buffer.from(`\ufeff${payload}`, "utf16le"),
        Buffer.from(payload, "utf16le").swap16(),
      ]
    ) {
      assert.deepEqual(
        await cli(["call", address, "2000", "--file", await fileWith(cluster, saved)]),
        printed,
      );
      assert.deepEqual(await cli(["call", address, "2000", "-"], saved), printed);
    }
    assert.match(
      (await cli(["call", address, "2000", "-"], Buffer.from('"é"', "latin1"))).stderr,
      /save it as UTF-8/,
    );
    assert.equal((await cli(["call", address, "2000", "1", "--one-way"])).stdout, "sent\n");
  },
);

live("each way of failing has its exit code, and a peer's text stays text", async (cluster) => {
  const { address } = await echoNode(cluster);
  const cases = [
    [["call", address, "2000", '"raw"'], 0, /^\\u\{1b\}\[2Jplain/],
    [["call", address, "2000", '"fail"'], 1, /READ_SIZE: \\u\{1b\}\]0;title\\u\{7\}no/],
    [["call", address, "2001", "--json"], 1, /"error": .*UNKNOWN_VERB/],
    [["inspect", address], 1, /not a Cassandra node/],
    [["ping", `127.0.0.1:${freePort()}`], 3, /unreachable.*refused/i],
    [["call", address, "2000", '"hang"', "--timeout", "500"], 4, /did not reply in 500 ms/],
    [
      ["ping", address, "--timeout", "500", "--broadcast-address", `127.0.0.1:${freePort()}`],
      4,
      /has not dialled back.*--broadcast-address/,
    ],
  ] as const;
  for (const [args, exitCode, message] of cases) {
    const { code, stdout, stderr } = await cli([...args]);
    assert.match(stdout + stderr, message);
    assert.equal(code, exitCode);
  }
});

live("load shows progress, then the rate and the percentiles", async (cluster) => {
  const node = await echoNode(cluster);
  const { code, stdout, stderr } = await cli([
    "load",
    node.address,
    "2000",
    "[1]",
    "--duration",
    "1.2",
    "--json",
  ]);
  const { replies, latencyMs } = JSON.parse(stdout);
  assert.deepEqual([code, replies + 1], [0, node.in.processedCount]);
  assert(latencyMs.p50 > 0 && latencyMs.p50 <= latencyMs.p99 && latencyMs.p99 <= latencyMs.max);
  assert.match(stderr, /\d+ replies, \d+ a second/);
});
