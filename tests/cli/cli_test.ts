import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { defineVerb, noReply, RequestFailure, RequestFailureReason, text } from "../../mod.ts";
import { Identity } from "../support/certificates.ts";
import { type Cluster, live } from "../support/cluster.ts";
import { cli, freePort, pathOf, run } from "../support/process.ts";
import { ON_DENO, test } from "../support/test.ts";
import { cliHere, fileWith } from "./support.ts";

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
    [["ping", "localhost:1", "--ca", "x", "--key", "x"], /--ca alone, or all of/],
    [["ping", "localhost:1", "--header", "x"], /--header must be name=value/],
    [["ping", "localhost:1", "--header", "a=1", "--header", "a=2"], /a name twice/],
    [["call", "localhost:1"], /needs a verb/],
    [["call", "localhost:1", "15001"], /from 1000 to 15000/],
    [["call", "localhost:1", "2000", "--format", "xml"], /one of json, text, bytes, cbor/],
    [["call", "localhost:1", "2000", "abc", "--format", "bytes"], /pairs of hex digits/],
    [["call", "localhost:1", "2000", '{"__proto__":1}', "--format", "cbor"], /__proto__/],
    [["call", "localhost:1", "2000", "{bad"], /not JSON/],
    [["call", "localhost:1", "2000", "--file", "missing.json"], /"missing.json" cannot be read/],
  ] as const;
  for (const [args, message] of cases) {
    const { code, stderr } = await cliHere([...args]);
    assert.match(stderr, message);
    assert.equal(code, 2);
  }
});

test("--version prints the version in deno.json", { ignore: !ON_DENO }, async () => {
  const { version } = JSON.parse(await Deno.readTextFile(pathOf("deno.json")));
  assert.deepEqual(await cli(["--version"]), { code: 0, stdout: `${version}\n`, stderr: "" });
});

test(
  "the main entry does not load CBOR, though the command line does",
  { ignore: !ON_DENO },
  async () => {
    const loads = async (entry: string) => {
      const { stdout } = await run(Deno.execPath(), ["info", pathOf(entry)]);
      return stdout.includes("cbor/reader.ts");
    };
    assert.deepEqual([await loads("mod.ts"), await loads("lib/cli/mod.ts")], [false, true]);
  },
);

live("ping and load send ECHO to a peer that is too old for PING", async (cluster) => {
  for (const [max, verb] of [[11, "ECHO"], [12, "PING"]] as const) {
    const node = await cluster.node({ acceptVersions: { min: 10, max } });
    const seen: string[] = [];
    node.inboundSink.add(({ verb }) => seen.push(verb.name) > 0);
    const flags = [node.address, "--min-version", "10", "--hostname", "127.0.0.18", "--json"];
    const report = JSON.parse((await cliHere(["ping", ...flags])).stdout);
    assert.deepEqual([report.version, report.verb, report.connections.length], [max, verb, 3]);
    assert.equal((await cliHere(["load", ...flags, "--duration", "0.05"])).code, 0);
    assert.equal(seen.includes("PING_REQ"), verb === "PING");
    if (max === 12) continue;
    assert.match((await cliHere(["ping", node.address])).stderr, /--min-version 10/);
    const taken = await cliHere(["ping", node.address, "--min-version", "10", "--timeout", "500"]);
    assert.match(taken.stderr, /dials back on its own port/);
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
    (await cli(["ping", node.address, "--json", "--count", "2", "--port", "0", ...flags])).stdout,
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
    assert.deepEqual(await cliHere(["call", address, "2000", payload]), printed);
    for (
      const saved of [
        Buffer.from(`\ufeff${payload}`),
        Buffer.from(`\ufeff${payload}`, "utf16le"),
        Buffer.from(payload, "utf16le").swap16(),
      ]
    ) {
      assert.deepEqual(
        await cliHere(["call", address, "2000", "--file", await fileWith(cluster, saved)]),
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
  const { address } = await echoNode(cluster, { inspect: false });
  const dialsBack = (await echoNode(cluster, { duplex: false })).address;
  const cases = [
    [["call", address, "2000", '"raw"'], 0, /^\\u\{1b\}\[2Jplain/],
    [["call", address, "2000", '"fail"'], 1, /READ_SIZE: \\u\{1b\}\]0;title\\u\{7\}no/],
    [["call", address, "2001", "--json"], 1, /"error": .*UNKNOWN_VERB/],
    [["inspect", address], 1, /not a Cassandra node/],
    [["ping", `127.0.0.1:${freePort()}`], 3, /unreachable.*refused/i],
    [["call", address, "2000", '"hang"', "--timeout", "500"], 4, /did not reply in 500 ms/],
    [["call", dialsBack, "2000", '"hang"', "--timeout", "500"], 4, /did not reply in 500 ms/],
    [["call", address, "2000", '"hang"', "--timeout", "500", "--port", "0"], 4, /did not reply/],
    [
      ["ping", dialsBack, "--timeout", "500", "--broadcast-address", `127.0.0.1:${freePort()}`],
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

live(
  "a payload after -- is no option, and a failure shows its code and details",
  async (cluster) => {
    const node = await cluster.node();
    node.handle(defineVerb({ id: 2000, name: "PUT", request: text, response: text }), (details) => {
      throw new RequestFailure(RequestFailureReason.UNKNOWN, "no", { code: "NOT_LEADER", details });
    });
    const { stdout } = await cliHere(["call", node.address, "PUT", "--json", "--", "--version"]);
    const { code, details, exitCode } = JSON.parse(stdout);
    assert.deepEqual([code, details, exitCode], ["NOT_LEADER", "--version", 1]);
    assert.match((await cliHere(["call", node.address, "PUT", "db2"])).stderr, /NOT_LEADER[^]*db2/);
  },
);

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
  assert.deepEqual([code, replies + 1], [0, node.metrics().processed]);
  assert(latencyMs.p50 > 0 && latencyMs.p50 <= latencyMs.p99 && latencyMs.p99 <= latencyMs.max);
  assert.match(stderr, /\d+ replies, \d+ a second/);
});
