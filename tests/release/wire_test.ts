import assert from "node:assert/strict";
import * as today from "../../mod.ts";
import { Identity } from "../support/certificates.ts";
import { assertBytes, MiB, randomBytes, textBytes } from "../support/cluster.ts";
import { test } from "../support/test.ts";
import { concat } from "../support/wire.ts";
import { RELEASES } from "./releases.ts";

async function start(library: typeof today, options: today.MessagingOptions) {
  const { bytes, defineVerb, text, RequestFailure, RequestFailureReason } = library;
  const Echo = defineVerb({ id: 1000, name: "ECHO", request: bytes, response: bytes });
  const Ask = defineVerb({ id: 1001, name: "ASK", request: text, response: text });
  const Missing = defineVerb({ id: 1002, name: "MISSING", request: text, response: text });
  const node = new library.MessagingService({ port: 0, trustClocks: true, ...options });
  node.handle(Echo, (payload) => payload);
  node.handle(Ask, (what, context) => {
    if (what === "throw") throw new Error("private");
    if (what === "fail") throw new RequestFailure(RequestFailureReason.OVERLOADED, "tøo busy");
    const { from, message, timeLeftMs } = context;
    return `${from} ${context.header("é")} ${message.flags} ${Math.ceil(timeLeftMs / 10_000)}`;
  });
  node.handleStream("echo", ({ readable, writable }) => readable.pipeTo(writable));
  await node.listen();
  return { node, Echo, Ask, Missing };
}

async function exchange(
  { node, Echo, Ask, Missing }: Awaited<ReturnType<typeof start>>,
  to: string,
) {
  for (const size of [0, 128, 65_500, 131_071, 3 * MiB]) {
    for (const payload of [textBytes(size), randomBytes(size)]) {
      assertBytes(await node.request(Echo, payload, to), payload);
    }
  }
  assert.equal(
    await node.request(Ask, "", to, { headers: { é: "ü" }, timeoutMs: 25_000 }),
    `${node.address} ü 1 3`,
  );
  await assert.rejects(node.request(Ask, "throw", to), { reason: "UNKNOWN", remote: true });
  await assert.rejects(node.request(Ask, "fail", to), {
    reason: "OVERLOADED",
    message: /tøo busy/,
  });
  await assert.rejects(node.request(Missing, "", to), { reason: "UNKNOWN_VERB" });
  const { readable, writable } = await node.openStream("echo", to);
  const [echo] = await Promise.all([
    Array.fromAsync(readable),
    ReadableStream.from([randomBytes(6 * MiB)]).pipeTo(writable),
  ]);
  assertBytes(concat(echo), randomBytes(6 * MiB));
}

const SETUPS: Record<string, today.MessagingOptions> = {
  "CRC frames": { framing: "crc" },
  "LZ4 frames": { framing: "lz4" },
  "unprotected frames": { framing: "unprotected" },
  "version 12": { acceptVersions: { max: 12 } },
  "mutual TLS": { tls: new Identity("authority").issue() },
};

for (const { commit, library } of RELEASES) {
  for (const [name, options] of Object.entries(SETUPS)) {
    test(`a node of ${commit} and one of today talk both ways over ${name}`, async () => {
      await using stack = new AsyncDisposableStack();
      const [before, now] = [await start(library, options), await start(today, options)];
      for (const { node } of [before, now]) stack.use(node);
      await exchange(before, now.node.address);
      await exchange(now, before.node.address);
    });
  }
}
