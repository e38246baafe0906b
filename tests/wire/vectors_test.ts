// The vectors are written by Cassandra's own serializers, through tests/interop/vectors_test.ts.

import assert from "node:assert/strict";
import { ConnectionType, DataOutput, type Framing, Verb } from "../../mod.ts";
import { ByteReader } from "../../lib/codec/data_input.ts";
import { ByteWriter } from "../../lib/codec/data_output.ts";
import { builtInVerb } from "../../lib/message/verb.ts";
import { REQUEST_VERBS, RESPONSE_VERBS } from "../../lib/message/verb_table.ts";
import { Envelope, NO_FAILURE } from "../../lib/wire/envelope.ts";
import { formatOf } from "../../lib/wire/format.ts";
import { accept } from "../../lib/wire/handshake.ts";
import {
  encodeAccept,
  encodeInitiate,
  readAccept,
  readInitiate,
} from "../../lib/wire/handshake_messages.ts";
import { encodeConfirm } from "../../lib/wire/legacy/handshake.ts";
import { BlockSource, encodeBlocks } from "../../lib/wire/legacy/lz4_blocks.ts";
import { Compressor } from "../../lib/wire/lz4.ts";
import { encodeParams, type Extras } from "../../lib/message/params.ts";
import { bufferOf, concat, decodeFrames, encodeFrames, hex, RULES } from "../support/wire.ts";
import cassandra41 from "./vectors/cassandra-4.1.10.json" with { type: "json" };
import cassandra50 from "./vectors/cassandra-5.0.9.json" with { type: "json" };
import { test } from "../support/test.ts";

const current = (name: string) => hex((cassandra50 as Record<string, string>)[name]);
const legacy = (name: string) => hex((cassandra41 as Record<string, string>)[name]);
const pattern = (size: number) => Uint8Array.from({ length: size }, (_, i) => i % 7);
const [V4, V6] = ["127.0.0.1:7000", "[::1]:7000"];
const BLOB = hex("00000003 000102");

const MESSAGES: Record<
  string,
  {
    verb: Verb;
    id?: number;
    value?: unknown;
    flags?: number;
    extras?: Extras;
    failureCode?: number;
    legacyVerb?: Verb;
  }
> = {
  "echo": { verb: Verb.ECHO_REQ, id: 1 },
  "ping": { verb: Verb.PING_REQ, id: -(2 ** 31), value: ConnectionType.LARGE },
  "reply": { verb: Verb.RANGE_RSP, value: BLOB, legacyVerb: Verb.REQUEST_RSP },
  "urgent reply": { verb: Verb.ECHO_RSP, legacyVerb: Verb.INTERNAL_RSP },
  "failure": { verb: Verb.FAILURE_RSP, failureCode: 3 },
  "syn": {
    verb: Verb.GOSSIP_DIGEST_SYN,
    value: { clusterName: "cé", partitioner: "p", digests: [] },
  },
  "flags": { verb: Verb.RANGE_REQ, value: BLOB, flags: 3 },
  "params": {
    verb: Verb.RANGE_REQ,
    value: BLOB,
    extras: {
      forwardTo: [{ address: V4, id: 5 }, { address: V6, id: 70000 }],
      respondTo: V4,
      traceSession: "01234567-89ab-1def-8123-456789abcdef",
      traceType: "REPAIR",
      tombstoneFail: 7,
      localReadSizeWarn: 2n ** 40n,
      headers: new Map([["kéy", new TextEncoder().encode("value")]]),
    },
  },
};

for (const version of [10, 11, 12, 13]) {
  test(`envelopes of version ${version} are Cassandra's, read and written`, () => {
    for (
      const [name, { id = 300, flags = 0, failureCode = NO_FAILURE, value, extras, ...verbs }]
        of Object.entries(MESSAGES)
    ) {
      const golden = (version < 12 ? legacy : current)(`envelope ${version} ${name}`);
      const verb = builtInVerb(verbs.verb)!;
      const payload = new DataOutput(version);
      verb.codec.encode(value, payload);
      const out = new ByteWriter(version, 1024);
      const message = {
        id,
        verb,
        flags,
        failureCode,
        params: extras && encodeParams(extras, id, RULES),
      };
      formatOf(version).writeEnvelope(
        out,
        message,
        0x01020304,
        10_000,
        payload.toBytes().length,
        V4,
      );
      out.writeBytes(payload.toBytes());
      assert.equal(out.toBytes().toHex(), golden.toHex(), name);

      const [input, read] = [new ByteReader(golden, version), new Envelope()];
      formatOf(version).readEnvelope(input, read, RULES);
      const verbId = version < 12 && verbs.legacyVerb || verb.id;
      const expiresIn = version < 12 ? -1 : 10_000;
      const expected = {
        id,
        verbId,
        flags,
        failureCode,
        extras,
        expiresIn,
        createdAt: 0x01020304,
        payloadSize: input.remaining,
        paramError: undefined,
      };
      assert.deepEqual({ ...read }, expected);
      assert.deepEqual(verb.codec.decode(input), value);
    }
  });
}

test("handshakes are Cassandra's, read and written", async () => {
  const cases = [["urgent", ConnectionType.URGENT, "crc", V4], [
    "large",
    ConnectionType.LARGE,
    "lz4",
    V6,
  ], ["stream", "stream", "unprotected", V4]] as const;
  for (const [name, purpose, framing, from] of cases) {
    const initiate = { purpose, framing, from, requestVersion: 12, versions: { min: 12, max: 13 } };
    assert.deepEqual(encodeInitiate(initiate), current(`initiate ${name}`));
    assert.deepEqual(await readInitiate(bufferOf(current(`initiate ${name}`)), 1), initiate);
  }
  assert.deepEqual(encodeAccept({ maxVersion: 13, useVersion: 12 }), current("accept"));
  assert.deepEqual(await readAccept(bufferOf(current("accept")), 12), {
    maxVersion: 13,
    useVersion: 12,
  });
});

test("the three-step handshake is Cassandra's, read and written", async () => {
  const offer = { purpose: ConnectionType.SMALL, framing: "lz4", from: V4 } as const;
  const versions = { min: 10, max: 12 };
  assert.deepEqual([
    encodeInitiate({ ...offer, versions, requestVersion: 11 }),
    encodeConfirm(12, V4),
  ], [legacy("initiate"), legacy("confirm")]);
  assert.deepEqual(await readAccept(bufferOf(legacy("accept")), 11), { maxVersion: 12 });
  const answers: Uint8Array[] = [];
  const output = {
    write: (bytes: Uint8Array) => Promise.resolve(answers.push(bytes) && bytes.length),
  };
  const input = bufferOf(concat([legacy("initiate"), legacy("confirm")]), 1);
  assert.deepEqual(await accept({ input, output }, versions, 7000, async () => {}), {
    ...offer,
    version: 11,
    peerMax: 12,
  });
  assert.deepEqual(answers, [legacy("accept")]);
});

// Two LZ4 compressors need not choose the same matches, so only stored frames are compared as written.
test("frames are Cassandra's, read and written", async () => {
  for (const framing of ["crc", "lz4", "unprotected"] satisfies Framing[]) {
    for (const size of [1, 20, 600]) {
      const [golden, frame] = [current(`frame ${framing} ${size}`), {
        payload: pattern(size),
        selfContained: size !== 20,
      }];
      assert.deepEqual(await decodeFrames(framing, [golden]), [{ kind: "intact", ...frame }]);
      if (framing !== "lz4" || size === 1) {
        assert.deepEqual(await encodeFrames(framing, [frame]), [golden]);
      }
    }
  }
});

test("legacy LZ4 blocks are Cassandra's, read and written", async () => {
  for (const size of [1, 20, 600]) {
    const [golden, plain] = [legacy(`frame lz4 ${size}`), new Uint8Array(size)];
    assert.equal(await new BlockSource(bufferOf(golden)).read(plain), size);
    assert.deepEqual(plain, pattern(size));
    const ours = new Uint8Array(encodeBlocks(plain, new Compressor()));
    assert.deepEqual(ours.subarray(13, 21), golden.subarray(13, 21), "the length and the checksum");
    if (size === 1) assert.deepEqual(ours, golden);
  }
});

test("the verbs have Cassandra's ids, priorities, stages, timeouts and response verbs", () => {
  const ours = Object.fromEntries([...REQUEST_VERBS, ...RESPONSE_VERBS].map(([id, priority]) => {
    const verb = builtInVerb(id)!;
    assert.equal(verb.priority === "urgent", priority === 0);
    const reply = verb.isResponse ? "response" : verb.reply?.name ?? "null";
    return [
      `verb ${Verb[id]}`,
      `${id} P${priority} ${verb.stage} ${id === Verb.FAILURE_RSP ? "-" : verb.timeoutMs} ${reply}`,
    ];
  }));
  assert.deepEqual(
    ours,
    Object.fromEntries(Object.entries(cassandra50).filter(([name]) => name.startsWith("verb "))),
  );
  assert.equal(Object.keys(Verb).length, 2 * Object.keys(ours).length);
});
