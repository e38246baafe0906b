import assert from "node:assert/strict";
import * as fc from "fast-check";
import { Verb } from "../../mod.ts";
import { ByteReader } from "../../lib/codec/data_input.ts";
import { ByteWriter } from "../../lib/codec/data_output.ts";
import { builtInVerb } from "../../lib/message/verb.ts";
import {
  Envelope,
  messageSize,
  NO_FAILURE,
  readEnvelope,
  writeEnvelope,
} from "../../lib/wire/envelope.ts";
import { encodeParams } from "../../lib/message/params.ts";
import { check } from "../support/property.ts";
import {
  concat,
  cut,
  decodeFrames,
  encodeFrames,
  hex,
  rawMessage,
  RULES,
} from "../support/wire.ts";
import { test } from "../support/test.ts";

const verb = builtInVerb(Verb.ECHO_REQ)!;

function read(bytes: Uint8Array) {
  const input = new ByteReader(bytes);
  const envelope = new Envelope();
  readEnvelope(input, envelope, RULES);
  return { ...envelope, payload: input.readBytes() };
}

test("an envelope has Cassandra's bytes", () => {
  const out = new ByteWriter();
  writeEnvelope(
    out,
    { id: 1, verb, flags: 0, params: undefined, failureCode: NO_FAILURE },
    0x01020304,
    10_000,
    0,
  );
  assert.deepEqual(out.toBytes(), hex("01 01020304 A710 1F 00 00 00"));
});

test("envelopes round-trip through frames that are cut at any byte, at the size that was reckoned", async () => {
  const id = fc.oneof(
    fc.integer(),
    fc.maxSafeInteger(),
    fc.bigInt(2n ** 53n, 2n ** 63n - 1n),
    fc.bigInt(-(2n ** 63n), -(2n ** 53n)),
  );
  const address = fc.constantFrom("127.0.0.1:7000", "[::1]:1", "[2001:db8::7]:65535");
  const extras = fc.record({
    forwardTo: fc.array(fc.record({ address, id }, { noNullPrototype: true })),
    respondTo: address,
    traceSession: fc.uuid(),
    traceType: fc.constantFrom("NONE" as const, "QUERY" as const, "REPAIR" as const),
    tombstoneFail: fc.integer(),
    localReadSizeWarn: fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n),
    headers: fc.array(fc.tuple(fc.string({ unit: "binary" }), fc.uint8Array()), { minLength: 1 })
      .map((entries) => new Map(entries)),
  }, { requiredKeys: [], noNullPrototype: true });
  const fields = fc.record({
    id,
    flags: fc.nat(),
    createdAt: fc.integer(),
    expiresIn: fc.nat(),
    payload: fc.uint8Array(),
    extras,
  });
  await check(fc.property(fields, fc.integer({ min: 1, max: 40 }), async (sent, step) => {
    const message = {
      ...sent,
      verb,
      params: encodeParams(sent.extras, sent.id, RULES),
      failureCode: NO_FAILURE,
    };
    const out = new ByteWriter(undefined, 4096);
    writeEnvelope(out, message, sent.createdAt, sent.expiresIn, sent.payload.length);
    out.writeBytes(sent.payload);
    assert.equal(out.position, messageSize(message, sent.expiresIn, sent.payload.length));
    const stream = concat(
      await encodeFrames("crc", [{ payload: out.toBytes(), selfContained: true }]),
    );
    const [frame] = await decodeFrames("crc", cut(stream, [step]));
    assert(frame.kind === "intact");
    const { id, flags, createdAt, expiresIn, payload, extras = {} } = read(frame.payload);
    assert.deepEqual({ id, flags, createdAt, expiresIn, payload, extras }, { ...sent });
  }));
});

test("unknown params are skipped, and a bad one costs only its message", () => {
  const payload = hex("010203");
  const skipped = read(
    rawMessage({ verb: 31, params: [[6, hex("01")], [999, hex("FFFFFF")]], payload }),
  );
  assert.deepEqual([skipped.extras, skipped.payload], [{ traceType: "QUERY" }, payload]);
  const bad = read(rawMessage({ verb: 31, params: [[1, hex("05 0102030405")]], payload }));
  assert.match(String(bad.paramError), /address cannot be 5 bytes/);
  assert.deepEqual(bad.payload, payload);
});
