import assert from "node:assert/strict";
import {
  decodeStreamControl,
  encodeStreamControl,
  StreamControlKind as Kind,
  type StreamControlMessage,
} from "../../lib/streams/control.ts";
import { test } from "../support/test.ts";

const params = Uint8Array.of(7, 8);

/** Each kind of message, with the bytes that docs/wire.md specifies for it. */
const SAMPLES: [StreamControlMessage, number[]][] = [
  [{ kind: Kind.OPEN, name: "s", params }, [1, 0, 0, 1, 115, 7, 8]],
  [{ kind: Kind.CREDIT, bytes: 128 }, [2, 0x80, 0x80, 0, 0]],
  [{ kind: Kind.END, totalBytes: 5 }, [3, 5, 0, 0]],
  [{ kind: Kind.ACK }, [4, 0, 0, 0]],
  [{ kind: Kind.CANCEL }, [5, 0, 0, 0]],
  [
    { kind: Kind.ABORT, reason: "A", description: "b c", params },
    [6, 0, 0, 5, 65, 32, 98, 32, 99, 7, 8],
  ],
  [{ kind: Kind.PING, intervalMs: 100 }, [7, 100, 0, 0]],
  [{ kind: Kind.BYE }, [8, 0, 0, 0]],
  [
    { kind: Kind.SUBSCRIBE, name: "s", requestBytes: 1, request: Uint8Array.of(42), params },
    [9, 1, 0, 1, 115, 42, 7, 8],
  ],
  [{ kind: Kind.SHARE }, [10, 0, 0, 0]],
  [{ kind: Kind.OPENED }, [11, 0, 0, 0]],
  [{ kind: Kind.PROBE }, [12, 0, 0, 0]],
  [{ kind: Kind.PROBE_ACK }, [13, 0, 0, 0]],
  [{ kind: Kind.GOAWAY }, [14, 0, 0, 0]],
];

test("each control message of a stream has its specified bytes, and outlives its buffer", () => {
  for (const [message, bytes] of SAMPLES) {
    assert.deepEqual([...encodeStreamControl(message)], bytes);
    const buffer = Uint8Array.from(bytes);
    const decoded = decodeStreamControl(buffer);
    buffer.fill(0);
    assert.deepEqual(decoded, message);
  }
});

test("a stream's control message may have an unknown kind or further bytes", () => {
  const decode = (...bytes: number[]) => decodeStreamControl(Uint8Array.from(bytes));
  assert.deepEqual(decode(200, 1, 0, 1, 115, 9), { kind: Kind.UNKNOWN });
  assert.deepEqual(decode(2, 1, 0, 1, 115, 9), { kind: Kind.CREDIT, bytes: 1 });
});
