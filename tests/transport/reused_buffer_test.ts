// On Node, all TLS sessions of a thread decrypt into one shared buffer. No session may see the
// bytes of another. The other runtimes do not share a buffer, and must pass the same tests.

import assert from "node:assert/strict";
import { once } from "node:events";
import type { AddressInfo } from "node:net";
import tls from "node:tls";
import type { Socket } from "../../mod.ts";
import { RUNTIME } from "../../lib/base/runtime.ts";
import { readIntoReusedBuffer } from "../../lib/transport/tcp/reused_buffer.ts";
import { TlsTransport } from "../../lib/transport/tls/tls.ts";
import { writeAll } from "../../lib/wire/read_buffer.ts";
import { Identity } from "../support/certificates.ts";
import {
  assertBytes,
  budgets,
  KiB,
  live,
  MiB,
  randomBytes,
  times,
  Work,
} from "../support/cluster.ts";
import { test } from "../support/test.ts";
import { LOOPBACK, socketPair } from "./sockets.ts";

const credentials = new Identity("ca").issue();
const transport = new TlsTransport(credentials);

const ENDS = [["dialled", "accepted"], ["accepted", "dialled"]] as const;

function nextIteration() {
  return new Promise((resolve) => setTimeout(resolve, 0));
}

/** Reads `length` bytes, at most `step` at a time. A slow reader lets bytes pile up between reads. */
async function read(socket: Socket, length: number, step: number, slow = false) {
  const bytes = new Uint8Array(length);
  for (let at = 0, reads = 0; at < length; reads++) {
    const count = await socket.read(bytes.subarray(at, at + step));
    assert(count !== null, `the socket ended after ${at} bytes`);
    at += count;
    if (slow && reads % 16 === 0) await nextIteration();
  }
  return bytes;
}

test("TLS sockets that are read side by side, fast and slowly, each get their own bytes", async () => {
  // A TLS record holds 16 KiB, so these reads are shorter than one, as long as one, and longer.
  const steps = [1000, 16 * KiB - 1, 16 * KiB, 100 * KiB];
  await Promise.all(times(8, async (index) => {
    using pair = await socketPair(transport);
    await Promise.all(ENDS.map(async ([writer, reader], side) => {
      const sent = randomBytes(MiB + index, 1 + 2 * index + side);
      const reading = read(pair[reader], sent.length, steps[index % 4], index >= 4);
      await writeAll(pair[writer], sent);
      assertBytes(await reading, sent);
    }));
  }));
});

for (const [writer, reader] of ENDS) {
  test(`the ${reader} TLS socket keeps unread bytes while another is busy and its peer closes`, async () => {
    using idle = await socketPair(transport);
    using busy = await socketPair(transport);
    const [kept, other] = [randomBytes(200 * KiB), randomBytes(2 * MiB)];
    const writing = writeAll(idle[writer], kept).then(() => idle[writer].close());
    await Promise.all([writeAll(busy[writer], other), read(busy[reader], other.length, 64 * KiB)]);
    assertBytes(await read(idle[reader], kept.length, 5000), kept);
    await writing;
    assert.equal(await idle[reader].read(new Uint8Array(1)).catch(() => null), null);
  });

  test(`the ${reader} TLS socket holds its peer back until it is read`, async () => {
    using idle = await socketPair(transport);
    using busy = await socketPair(transport);
    const chunk = randomBytes(MiB);
    const count = 32;
    const send = async (socket: Socket, onChunk = () => {}) => {
      for (let i = 0; i < count; i++) await writeAll(socket, chunk).then(onChunk);
    };
    const receive = async (socket: Socket) => {
      for (let i = 0; i < count; i++) assert.deepEqual(await read(socket, MiB, MiB), chunk);
    };
    let written = 0;
    const writing = send(idle[writer], () => void written++);
    // The other pair carries three times as much, so there is time for all of it to be written.
    for (let i = 0; i < 3; i++) await Promise.all([send(busy[writer]), receive(busy[reader])]);
    const writtenUnread = written;
    await Promise.all([writing, receive(idle[reader])]);
    assert(writtenUnread < count / 2, `${writtenUnread} MiB were taken with no reader`);
  });
}

// The library falls back silently if Node's private fields change, and only loses speed.
test(
  "Node lets a TLS session read into the shared buffer",
  { ignore: RUNTIME !== "node" },
  async () => {
    const sent = randomBytes(100 * KiB);
    const server = tls.createServer(credentials, (session) => session.end(sent));
    await once(server.listen(0, LOOPBACK.hostname), "listening");
    const { port } = server.address() as AddressInfo;
    const session = tls.connect({ ...credentials, host: LOOPBACK.hostname, port });
    const buffers = new Set<ArrayBufferLike>();
    const received: number[] = [];
    readIntoReusedBuffer(session, (bytes) => {
      buffers.add(bytes.buffer);
      received.push(...bytes);
      return true;
    });
    await once(session.resume(), "close");
    server.close();
    assert.equal(buffers.size, 1);
    assertBytes(Uint8Array.from(received), sent);
  },
);

live(
  "several TLS peers get their own replies from a slow node that pauses its reading",
  async (c) => {
    const limits = { inbound: budgets(256 * KiB, MiB) };
    const node = await c.node({ tls: credentials, limits, shedding: false });
    const hasPaused = () => node.metrics().inbound.some((row) => row.throttledCount > 0);
    node.handle(Work, async (payload) => {
      do await node.sleep(5); while (!hasPaused());
      return payload;
    });
    const sizes = [1, 3000, 16 * KiB, 60 * KiB, 300 * KiB];
    await Promise.all(times(4, async (peer) => {
      const client = c.client({ tls: credentials, shedding: false });
      await Promise.all(times(50, async (index) => {
        const sent = randomBytes(sizes[index % 5], 1 + 100 * peer + index);
        assertBytes(await client.request(Work, sent, node.address, { timeoutMs: 60_000 }), sent);
      }));
    }));
  },
);
