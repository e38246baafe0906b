// Our side of a conversation with the harness.

import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import {
  type Codec,
  ConnectionType,
  defineVerb,
  type Framing,
  type MessagingOptions,
  none,
  noReply,
  RequestFailure,
  type RequestFailureReason,
  Verb,
} from "../../mod.ts";
import { failure, randomBytes, TestNode, textBytes } from "../support/cluster.ts";
import type { Jvm } from "./jvm.ts";

const blob: Codec<Uint8Array> = {
  encode(value, out) {
    out.writeInt(value.length);
    out.writeBytes(value);
  },
  decode: (input) => input.readBytes(input.readInt()),
};

export const Range = defineVerb({
  id: Verb.RANGE_REQ,
  name: "RANGE_REQ",
  request: blob,
  response: blob,
});
export const Empty = defineVerb({
  id: Verb.TRUNCATE_REQ,
  name: "TRUNCATE_REQ",
  request: none,
  response: none,
});

/** A node that behaves as the harness does. It shares its port, which old versions cannot carry. */
export async function peerOf(
  jvm: Jvm,
  options: MessagingOptions & { framing?: Framing } = {},
  isNew = true,
): Promise<TestNode> {
  const { hostname = "127.0.0.2", port = jvm.port } = options;
  const node = new TestNode({ ...options, hostname, port });
  node.handle(Empty, () => {});
  node.handle(Range, (payload, { message, from, timeLeftMs }) => {
    if (message.headers.size === 0) return payload;
    if (message.header("throw")) throw new Error("as asked");
    const reason = message.header("fail") as RequestFailureReason | undefined;
    if (reason) throw new RequestFailure(reason, "as asked");
    if (!message.header("hang")) {
      node.send(
        message.responseWith(
          payload,
          new Map<string, string | Uint8Array>([...message.headers, ["life", `${timeLeftMs}`]]),
        ),
        from,
      );
    }
    return noReply;
  });
  // First, or the route of the last node at this address could dial this one.
  const route = { peer: `${hostname}:${port}`, framing: options.framing ?? "crc" };
  if (isNew) await jvm.do("route", route);
  await node.listen();
  return node;
}

/** Requests of these sizes, on each connection, and failures: all both ways. */
export async function exchange(jvm: Jvm, node: TestNode, sizes: number[]) {
  const ask = async (details: object) =>
    (await jvm.do("ask", { peer: node.address, ...details })).outcome;
  for (const connection of [ConnectionType.URGENT, ConnectionType.SMALL, ConnectionType.LARGE]) {
    await node.request(Empty, undefined, jvm.address, { connection });
    assert.deepEqual(
      await node.request(Range, textBytes(900), jvm.address, { connection }),
      textBytes(900),
    );
    assert.deepEqual([await ask({ connection }), await ask({ connection, size: 900 })], [
      "OK",
      "OK",
    ]);
  }
  for (const size of sizes) {
    for (const payload of [textBytes(size), randomBytes(size)]) {
      assert(
        Buffer.from(await node.request(Range, payload, jvm.address)).equals(payload),
        `${size} bytes`,
      );
    }
    assert.equal(await ask({ size }), "OK", `${size} bytes`);
  }
  for (const [header, reason] of [["fail", "INCOMPATIBLE_SCHEMA"], ["throw", "UNKNOWN"]]) {
    const headers = { [header]: reason };
    assert(
      (await failure(node.request(Range, textBytes(1), jvm.address, { headers }), reason)).remote,
    );
    assert.equal(await ask({ size: 1, headers }), reason);
  }
}

/** Checks that connections of all three kinds ran each way, and all as described. */
export function assertConnections(
  node: TestNode,
  expected: { version: number; framing?: Framing; encrypted?: boolean },
) {
  for (const event of node.seen.connect) assert.deepEqual(event, { ...event, ...expected });
  assert.deepEqual(node.seen.corruption, []);
  const kinds = new Set(
    node.seen.connect.map(({ direction, connection }) => `${direction} ${connection}`),
  );
  assert.equal(kinds.size, 6);
}
