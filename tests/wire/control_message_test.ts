import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { DataInput } from "../../lib/codec/data_input.ts";
import { ByteWriter } from "../../lib/codec/data_output.ts";
import {
  ControlKind,
  readControlMessage,
  writeControlMessage,
} from "../../lib/wire/control_message.ts";
import { CONTROL_SAMPLES } from "../support/control_samples.ts";
import { rawControl } from "../support/mock.ts";
import { pathOf } from "../support/process.ts";
import { test } from "../support/test.ts";

const read = (kind: number, ...values: number[]) =>
  readControlMessage(new DataInput(rawControl(kind, ...values).payload!));

test("every kind of control message has a sample, and a row in the manual", () => {
  const kinds = Object.values(ControlKind).filter((kind) => typeof kind === "number");
  assert.deepEqual(new Set(CONTROL_SAMPLES.map(([{ kind }]) => kind)), new Set(kinds));
  const manual = readFileSync(pathOf("docs/wire.md"), "utf8");
  for (const kind of kinds) {
    assert(
      manual.includes(`| ${kind} ${ControlKind[kind]} `),
      `wire.md lacks ${ControlKind[kind]}`,
    );
  }
});

test("a control message is written and read as the integers that the wire format specifies", () => {
  for (const [message, values] of CONTROL_SAMPLES) {
    const payload = rawControl(message.kind, ...values).payload!;
    const out = new ByteWriter(12, 256);
    writeControlMessage(out, message);
    const expected = [payload.length, ...payload];
    assert.deepEqual([...out.toBytes().subarray(-expected.length)], expected);
    // JSON leaves out the optional fields that are undefined.
    assert.deepEqual(JSON.parse(JSON.stringify(read(message.kind, ...values))), message);
  }
});

test("a control message that lacks a required integer is malformed", () => {
  const { CANCEL, CANCELLED, OPEN, SHARE, LOST, REPORT, RETIRED } = ControlKind;
  const cases = [
    [CANCEL],
    [CANCEL, 1, 2],
    [CANCELLED],
    [OPEN],
    [SHARE, 0],
    [LOST],
    [REPORT, 1, 2],
    [RETIRED],
  ];
  for (const [kind, ...values] of cases) {
    assert.throws(() => read(kind, ...values), /control message is malformed/);
  }
});

test("unknown kinds of control message, and extra integers, are skipped", () => {
  assert.equal(read(200, 1), undefined);
  assert.deepEqual(read(ControlKind.LOST, 4, 5), { kind: ControlKind.LOST, linkNumber: 4 });
});
