// Each target feeds one parser damaged versions of good input. A parser may refuse it with an error
// of its own; anything else that it throws, and any wrong result, is a bug.

import assert from "node:assert/strict";
import lz4js from "lz4js";
import { cbor } from "../../lib/codec/cbor/mod.ts";
import {
  bytes,
  type Codec,
  DataInput,
  DataOutput,
  FrameDecoder,
  type Framing,
  ValueDecoder,
  ValueEncoder,
  Verb,
} from "../../mod.ts";
import { gossipDigestAck, gossipDigestSyn } from "../../lib/codec/cassandra.ts";
import { ByteReader } from "../../lib/codec/data_input.ts";
import { ByteWriter } from "../../lib/codec/data_output.ts";
import { ProtocolError } from "../../lib/base/errors.ts";
import { decodeStreamControl, headersOf, StreamControlKind } from "../../lib/streams/control.ts";
import { builtInVerb } from "../../lib/message/verb.ts";
import { crc32 } from "../../lib/wire/crc.ts";
import { Envelope, NO_FAILURE } from "../../lib/wire/envelope.ts";
import { formatOf } from "../../lib/wire/format.ts";
import { accept, initiate } from "../../lib/wire/handshake.ts";
import { encodeAccept, encodeInitiate } from "../../lib/wire/handshake_messages.ts";
import { encodeHello, type Hello, readHello } from "../../lib/wire/hello.ts";
import { CONTROL_SAMPLES } from "../support/control_samples.ts";
import {
  ControlKind,
  type ControlMessage,
  readControlMessage,
  writeControlMessage,
} from "../../lib/wire/control_message.ts";
import { encodeConfirm } from "../../lib/wire/legacy/handshake.ts";
import { encodeBlocks } from "../../lib/wire/legacy/lz4_blocks.ts";
import { Compressor, decompressBlock } from "../../lib/wire/lz4.ts";
import { encodeParams, type Extras, readParams } from "../../lib/message/params.ts";
import { IncompatibleVersionError } from "../../lib/codec/versions.ts";
import { randomBytes, textBytes } from "../support/cluster.ts";
import { bufferOf, buffers, concat, cut, encodeFrames, RULES } from "../support/wire.ts";
import { FEED_TARGETS } from "./feed_targets.ts";
import { rawControl } from "../streams/support.ts";

export interface Target {
  samples: Uint8Array[];
  /** A target that runs a whole service gets this many times fewer inputs. */
  slowdown?: number;
  /** `choice` is a random whole number, for whatever else the target wants to vary. */
  parse(input: Uint8Array, choice: number): unknown;
}

/** Whether an error is a parser's own refusal, rather than the engine's complaint about a bug. */
export function isRefusal(error: unknown): boolean {
  return error instanceof ProtocolError || error instanceof IncompatibleVersionError ||
    /^(Cannot read \d+ bytes|The vint \d+ is too large|\d+ is not a length|A list of|The text is not valid|it has \d+|its headers take|The port of|The CBOR value |A value is larger)|is unspecified or multicast/
      .test((error as Error).message);
}

const ANY = { min: 10, max: 13 };
const from = "127.0.0.1:7000";
const output = { write: ({ length }: Uint8Array) => Promise.resolve(length) };
const EXTRAS: Extras[] = [
  { forwardTo: [{ address: from, id: 5 }, { address: "[::1]:1", id: -1 }], respondTo: from },
  {
    traceSession: "00000000-0000-1000-8000-000000000001",
    traceType: "QUERY",
    tombstoneFail: 1,
    localReadSizeWarn: 2n,
  },
  { headers: new Map([["é😀", randomBytes(5)], ["", randomBytes(0)]]) },
];

function messages(version: number): Uint8Array[] {
  return [{}, ...EXTRAS].map((extras, i) => {
    const out = new ByteWriter(version, 1024);
    const failed = i === 3;
    const verb = builtInVerb(failed ? Verb.FAILURE_RSP : Verb.READ_REQ)!;
    const message = {
      id: 1 - i * 1000,
      verb,
      flags: i,
      params: encodeParams(extras, 1, RULES),
      failureCode: failed ? 2 : NO_FAILURE,
    };
    formatOf(version).writeEnvelope(out, message, 12345, 10_000, failed ? 0 : 8, from);
    if (!failed) out.writeBytes(randomBytes(8));
    return out.toBytes();
  });
}

function readMessage(version: number, bytes: Uint8Array) {
  const [input, envelope] = [new ByteReader(bytes, version), new Envelope()];
  formatOf(version).readEnvelope(input, envelope, RULES);
  assert(input.position <= bytes.length && input.end === bytes.length && envelope.payloadSize >= 0);
  if (envelope.paramError !== undefined) throw envelope.paramError;
}

/** Half of the time, mends the checksum so that the fields behind it are reached. */
function mended(input: Uint8Array, choice: number): Uint8Array {
  if (choice & 1 && input.length > 4) {
    new DataView(input.buffer, input.byteOffset).setUint32(
      input.length - 4,
      crc32(input.subarray(0, -4)),
    );
  }
  return input;
}

async function frames(framing: Framing): Promise<Target> {
  const sent = [textBytes(600), randomBytes(20), randomBytes(0)].map((payload, i) => ({
    payload,
    selfContained: i !== 1,
  }));
  return {
    samples: [concat(await encodeFrames(framing, sent))],
    async parse(input, choice) {
      const { readable, writable } = new FrameDecoder(framing);
      const writer = writable.getWriter();
      Promise.all([
        ...cut(input, [1 + choice % 900, 400]).map((chunk) => writer.write(chunk)),
        writer.close(),
      ]).catch(() => {});
      for await (const frame of readable) {
        if (frame.kind === "corrupt") continue;
        assert.deepEqual(
          { payload: frame.payload, selfContained: frame.selfContained },
          sent.find(({ payload }) => payload.length === frame.payload.length),
        );
      }
    },
  };
}

function legacyStream(framing: Framing): Target {
  const plain = concat([...messages(10), ...messages(10), ...messages(10)]);
  return {
    samples: [framing === "lz4" ? encodeBlocks(plain, new Compressor()) : plain],
    async parse(input, choice) {
      const source = formatOf(10).frames(bufferOf(input, 50 + choice % 2000), framing, buffers);
      for (let frame, at = 0; (frame = await source.next()) !== undefined;) {
        assert(frame.kind === "intact" && frame.payload.length > 0);
        // Only the compressed stream has a checksum. A block may have been repeated.
        if (framing === "lz4") {
          assert.deepEqual(
            frame.payload,
            plain.subarray(at % plain.length, at % plain.length + frame.payload.length),
          );
        }
        at += frame.payload.length;
        if (frame.selfContained) readMessage(10, frame.payload);
      }
    },
  };
}

function payload<T>(codec: Codec<T>, value: T): Target {
  const write = (value: T, version: number) => {
    const out = new DataOutput(version);
    codec.encode(value, out);
    return out.toBytes();
  };
  return {
    samples: [write(value, 10), write(value, 13)],
    parse(input) {
      const read = codec.decode(new DataInput(input));
      assert.deepEqual(codec.decode(new DataInput(write(read, 13))), read);
    },
  };
}

function cborTarget(): Target {
  const value = {
    text: ["", "é😀", "x".repeat(30)],
    numbers: [1, -300, 1.5, 5n, -(2n ** 70n), null, undefined, true],
    map: new Map([[{ a: 1 }, new Set([new Date(1500)])]]),
    bytes: [randomBytes(3), Int16Array.of(1, 2)],
    __proto_: {},
  };
  const { samples, parse } = payload(cbor(), value);
  // Forms that only other libraries write.
  const foreign = Uint8Array.fromHex("d9d9f79fbf01f93c00fffa3fc00000c06431393730d8404101ff");
  return {
    samples: [samples[0], foreign],
    parse(input, choice) {
      try {
        parse(input, choice);
      } catch (error) {
        if ((error as Error).message !== "The encoded data is not valid") throw error;
        throw new ProtocolError("malformed text");
      }
    },
  };
}

async function valueStream(): Promise<Target> {
  const sent = [0, 5, 200, 0, 1].map((size) => randomBytes(size));
  const encoded = await Array.fromAsync(
    ReadableStream.from(sent).pipeThrough(new ValueEncoder(bytes)),
  );
  return {
    samples: [concat(encoded)],
    async parse(input, choice) {
      const values = await Array.fromAsync(
        ReadableStream.from(cut(input, [1 + choice % 50, 90]))
          .pipeThrough(new ValueDecoder(bytes, { maxValueBytes: 300 })),
      );
      const whole = new DataInput(input);
      for (const value of values) assert.deepEqual(value, whole.readSizedBytes());
      assert.equal(whole.remaining, 0);
    },
  };
}

const HELLOS: Hello[] = [
  { incarnation: "0123456789abcdef", framing: "crc" },
  {
    incarnation: "f".repeat(16),
    framing: "lz4",
    cluster: "é😀",
    address: from,
    name: "a.test",
    to: "b.test:1",
    heartbeatMs: 10_000,
    link: 70_000,
    understandsShedding: true,
    side: true,
  },
  {
    incarnation: "0".repeat(16),
    framing: "unprotected",
    address: "[::1]:1",
    leaving: true,
    sharesFeeds: true,
  },
];

function controlPayload(control: ControlMessage): Uint8Array {
  const out = new ByteWriter(12, 8192);
  writeControlMessage(out, control);
  const input = new ByteReader(out.toBytes());
  formatOf(12).readEnvelope(input, new Envelope(), RULES);
  return input.readBytes();
}

const digests = [{ endpoint: from, generation: 1, maxVersion: 2 }, {
  endpoint: "[::1]:1",
  generation: -1,
  maxVersion: 0,
}];
const state = {
  generation: 1,
  heartbeat: 2,
  values: { DC: { value: "dé", version: 1 }, 99: { value: "", version: 2 } },
};

export const TARGETS: Record<string, Target> = {
  "handshake, accepting": {
    samples: [from, "[::1]:1"].flatMap((from) => [
      encodeInitiate({ purpose: 2, framing: "crc", requestVersion: 12, versions: ANY, from }),
      concat([
        encodeInitiate({ purpose: 2, framing: "lz4", requestVersion: 11, versions: ANY, from }),
        encodeConfirm(11, from),
      ]),
    ]),
    async parse(input, choice) {
      const agreement = await accept(
        { input: bufferOf(mended(input, choice), 5 + choice % 31), output },
        ANY,
        7000,
        async () => {},
      );
      assert(agreement === undefined || agreement.version >= 10 && agreement.version <= 13);
    },
  },
  "handshake, dialling": {
    samples: [encodeAccept({ maxVersion: 13, useVersion: 12 }), encodeAccept({ maxVersion: 11 })],
    async parse(input, choice) {
      const offer = { purpose: 2, framing: "crc", versions: ANY, from } as const;
      const { version = 10 } = await initiate(
        { input: bufferOf(mended(input, choice)), output },
        offer,
        10 + choice % 5,
      );
      assert(version >= 10 && version <= 13);
    },
  },
  "hello": {
    samples: HELLOS.map(encodeHello),
    async parse(input, choice) {
      const hello = await readHello(bufferOf(mended(input, choice), 1 + choice % 61));
      assert.match(hello.incarnation, /^[0-9a-f]{16}$/);
      assert.deepEqual(await readHello(bufferOf(encodeHello(hello))), hello);
    },
  },
  "control messages": {
    samples: CONTROL_SAMPLES.map(([message]) => controlPayload(message)),
    parse(input) {
      const control = readControlMessage(new DataInput(input));
      if (control === undefined) return assert(!(input[0] in ControlKind));
      JSON.stringify(control, (_, value) => {
        assert(typeof value !== "number" || Number.isSafeInteger(value) && value >= 0);
        return value;
      });
      assert.deepEqual(readControlMessage(new DataInput(controlPayload(control))), control);
    },
  },
  "CRC frames": await frames("crc"),
  "LZ4 frames": await frames("lz4"),
  "LZ4 blocks": {
    samples: [textBytes(600), new Uint8Array(600)].map((plain) =>
      new Compressor().compress(plain)!
    ),
    parse(input) {
      const plain = decompressBlock(concat([new Uint8Array(4), input]), 4, 4 + input.length, 600);
      if (plain === undefined) throw new ProtocolError("a bad block");
      const expected = new Uint8Array(600);
      lz4js.decompressBlock(input, expected, 0, input.length, 0);
      assert.deepEqual(plain, expected);
    },
  },
  "envelope": { samples: messages(12), parse: (input) => readMessage(12, input) },
  "params": {
    samples: EXTRAS.map((extras) => encodeParams(extras, 1, RULES)!),
    parse: (input) => readParams(new ByteReader(input), RULES),
  },
  "gossip SYN": payload(gossipDigestSyn, { clusterName: "c", partitioner: "p", digests }),
  "gossip ACK": payload(gossipDigestAck, { digests, states: new Map([[from, state]]) }),
  "CBOR": cborTarget(),
  "values": await valueStream(),
  "stream control": {
    samples: [rawControl(StreamControlKind.OPEN, 1 << 30, "snapshot é")],
    parse: decodeStreamControl,
  },
  "stream headers": {
    samples: EXTRAS.map((extras) =>
      rawControl(StreamControlKind.OPEN, 0, "s", encodeParams(extras, 1, RULES))
    ),
    parse(input) {
      const message = decodeStreamControl(input);
      if (!("params" in message)) return;
      assert((headersOf(message.params, RULES)?.size ?? 0) <= RULES.maxParams);
    },
  },
  ...FEED_TARGETS,
  "legacy envelope": { samples: messages(10), parse: (input) => readMessage(10, input) },
  "legacy stream": legacyStream("crc"),
  "legacy LZ4 stream": legacyStream("lz4"),
};
