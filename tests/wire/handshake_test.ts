import assert from "node:assert/strict";
import { ConnectionType, Verb } from "../../mod.ts";
import {
  encodeAccept,
  encodeInitiate,
  readAccept,
  readInitiate,
} from "../../lib/wire/handshake_messages.ts";
import { failure, simulated } from "../support/cluster.ts";
import { bufferOf, hex } from "../support/wire.ts";
import { test } from "../support/test.ts";

const initiate = {
  purpose: ConnectionType.URGENT,
  framing: "crc",
  requestVersion: 12,
  versions: { min: 12, max: 13 },
  from: "127.0.0.1:7000",
} as const;

test("Initiate and Accept have Cassandra's bytes", async () => {
  const first = hex("CA552DFA 0D0C0C11 06 7F000001 1B58 1AF88E32");
  assert.deepEqual(encodeInitiate(initiate), first);
  assert.deepEqual(await readInitiate(bufferOf(first, 1), 1), initiate);
  const second = hex("0000000C 0000000C 26F5673A");
  assert.deepEqual(encodeAccept({ maxVersion: 12, useVersion: 12 }), second);
  assert.deepEqual(await readAccept(bufferOf(second, 1), 12), { maxVersion: 12, useVersion: 12 });
});

test("an Initiate round-trips for each purpose, framing and address family", async () => {
  for (const purpose of [1, 2, 3, "stream"] as const) {
    for (const framing of ["crc", "lz4", "unprotected"] as const) {
      for (const from of ["127.0.0.9:1", "[2001:db8::1]:65535"]) {
        const message = { ...initiate, purpose, framing, from };
        assert.deepEqual(await readInitiate(bufferOf(encodeInitiate(message), 3), 1), message);
      }
    }
  }
});

test("a damaged handshake is an error", async () => {
  await assert.rejects(readInitiate(bufferOf(encodeInitiate(initiate).with(10, 9)), 1), /checksum/);
  await assert.rejects(readAccept(bufferOf(hex("0000000C 0000000D 26F5673A")), 12), /checksum/);
});

simulated(
  "every pair of version ranges agrees on the newest common version, or says why not",
  async (cluster) => {
    const ranges = [10, 11, 12, 13].flatMap((min) =>
      [10, 11, 12, 13].filter((max) => max >= min).map((max) => ({ min, max }))
    );
    for (const ours of ranges) {
      for (const theirs of ranges) {
        await using a = await cluster.node({ acceptVersions: ours });
        await using b = await cluster.node({ acceptVersions: theirs });
        const echo = a.request(Verb.ECHO_REQ, undefined, b.address, { timeoutMs: 500 });
        const common = Math.min(ours.max, theirs.max);
        if (common < Math.max(ours.min, theirs.min)) {
          await failure(echo, "TIMEOUT", /last connection error/);
          assert.match(
            [...a.seen.connectError, ...b.seen.refused].map(({ error }) => error.message).join(),
            /versions .* to \d+ and this node accepts \d+ to/,
          );
          continue;
        }
        await echo;
        assert.deepEqual(
          [...a.seen.connect, ...b.seen.connect].map(({ version }) => version),
          Array(cluster.duplex && common >= 12 ? 2 : 4).fill(common),
        );
        assert.deepEqual([a.versions.get(b.address), b.versions.get(a.address)], [
          theirs.max,
          ours.max,
        ]);
      }
    }
  },
);
