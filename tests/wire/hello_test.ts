import assert from "node:assert/strict";
import { DataInput, DataOutput } from "../../mod.ts";
import { withChecksum } from "../../lib/wire/handshake_messages.ts";
import { encodeHello, readHello } from "../../lib/wire/hello.ts";
import { ControlKind, readControlMessage } from "../../lib/wire/control_message.ts";
import { HELLO, rawControl } from "../support/mock.ts";
import { test } from "../support/test.ts";
import { bufferOf, hex } from "../support/wire.ts";

function record(fields: string) {
  const out = new DataOutput();
  out.writeShort(hex(fields).length);
  out.writeBytes(hex(fields));
  return withChecksum(out);
}

const LEAST = "01 08 00000000000000aa 02 01 01";

test("a hello's unknown fields, and bytes after a known one, are skipped", async () => {
  const { framing } = await readHello(bufferOf(record(LEAST)));
  assert.deepEqual(encodeHello({ ...HELLO, framing }), record(LEAST));
  const later = record("63 03 010203 01 09 00000000000000aa ff 02 01 01 00 00");
  assert.deepEqual(await readHello(bufferOf(later, 1)), { ...HELLO, framing });
});

test("a hello that lacks a field or breaks one is refused, and the error says how", async () => {
  for (
    const [fields, message] of [
      ["02 01 01", /lacks the incarnation/],
      [`${LEAST} 02 01 09`, /framing is unknown/],
      [`${LEAST} 03 7f 61`, /malformed/],
      [`${LEAST} 04 07 06 00000000 1b58`, /unspecified/],
    ] as const
  ) {
    await assert.rejects(readHello(bufferOf(record(fields))), { name: "ProtocolError", message });
  }
});

test("a GOODBYE control message can count the frames of a connection that has run for years", () => {
  const { payload } = rawControl(ControlKind.GOODBYE, 2 ** 40, 1);
  assert.deepEqual(readControlMessage(new DataInput(payload!)), {
    kind: ControlKind.GOODBYE,
    firstRefused: { frame: 2 ** 40, index: 1 },
  });
});
