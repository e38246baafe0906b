// Bytes that reached a socket before a reset are still read, so that no reply is lost with it.

import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { once } from "node:events";
import net from "node:net";
import type { Socket, Transport } from "../../mod.ts";
import { tcpTransport } from "../../lib/transport/tcp/tcp.ts";
import { TlsTransport } from "../../lib/transport/tls/tls.ts";
import { writeAll } from "../../lib/wire/read_buffer.ts";
import { Identity } from "../support/certificates.ts";
import { assertBytes, KiB, ONE, randomBytes } from "../support/cluster.ts";
import { test } from "../support/test.ts";
import { connect, LOOPBACK } from "./sockets.ts";

/** A connection through a proxy. Each end has its socket, and the proxy's socket that faces it. */
async function proxiedPair(transport: Transport) {
  const listener = await transport.listen(LOOPBACK);
  const legs: net.Socket[] = [];
  const proxy = net.createServer((near) => {
    legs.push(near, net.connect(listener.port, LOOPBACK.hostname));
    legs.forEach((leg, i) => {
      leg.setNoDelay().on("error", () => {}).on("data", (chunk) => legs[1 - i].write(chunk));
    });
  });
  await once(proxy.listen(0, LOOPBACK.hostname), "listening");
  const sockets = await Promise.all([
    connect(transport, (proxy.address() as net.AddressInfo).port),
    listener.accept().then(async (socket) => (await socket.open?.(), socket)),
  ]);
  listener.close();
  // A byte each way leaves nothing of the handshake on its way.
  for (const i of [0, 1]) {
    await sockets[i].write(ONE);
    await sockets[1 - i].read(new Uint8Array(1));
  }
  return {
    dialled: { socket: sockets[0], leg: legs[0] },
    accepted: { socket: sockets[1], leg: legs[1] },
    async [Symbol.asyncDispose]() {
      for (const socket of sockets) socket.close();
      for (const leg of legs) leg.destroy();
      await new Promise((resolve) => proxy.close(resolve));
    },
  };
}

/** Everything that a socket gives before it ends or fails. */
async function readToEnd(socket: Socket): Promise<Uint8Array> {
  const chunks: Uint8Array[] = [];
  while (true) {
    const buffer = new Uint8Array(16 * KiB);
    const count = await socket.read(buffer).catch(() => null);
    if (count === null) return Buffer.concat(chunks);
    chunks.push(buffer.subarray(0, count));
  }
}

const TRANSPORTS = { TCP: tcpTransport, TLS: new TlsTransport(new Identity("ca").issue()) };

for (const [mode, transport] of Object.entries(TRANSPORTS)) {
  for (const [writer, reader] of [["dialled", "accepted"], ["accepted", "dialled"]] as const) {
    test(`the ${reader} ${mode} socket gives what had arrived, though a write has failed`, async () => {
      await using pair = await proxiedPair(transport);
      const { socket, leg } = pair[reader];
      const sent = randomBytes(40 * KiB);
      const held: Uint8Array[] = [];
      const source = pair[writer].leg.removeAllListeners("data");
      const ended = once(source.on("data", (chunk: Buffer) => held.push(chunk)), "end");
      await writeAll(pair[writer].socket, sent);
      pair[writer].socket.close();
      await ended;

      const reading = readToEnd(socket);
      // No socket is polled between these, so the write meets the reset before any read does.
      leg.write(Buffer.concat(held));
      leg.resetAndDestroy();
      await assert.rejects(async () => {
        while (true) await socket.write(ONE);
      });
      assertBytes(await reading, sent);
    });

    test(`the ${reader} ${mode} socket gives what had arrived while it was not read`, async () => {
      await using pair = await proxiedPair(transport);
      await using other = await proxiedPair(transport);
      const { socket, leg } = pair[reader];
      const settle = async () => {
        for (let trip = 0; trip < 20; trip++) {
          await other.dialled.socket.write(ONE);
          await other.accepted.socket.read(new Uint8Array(1));
        }
      };
      // More than the socket keeps before it pauses its stream, and less than the system holds then.
      const sent = randomBytes(160 * KiB);
      for (let at = 0; at < sent.length; at += 8 * KiB) {
        if (mode === "TCP" && at === 48 * KiB) break;
        await writeAll(pair[writer].socket, sent.subarray(at, at + 8 * KiB));
        await settle();
      }
      leg.resetAndDestroy();
      await settle();
      assertBytes(await readToEnd(socket), mode === "TCP" ? sent.subarray(0, 48 * KiB) : sent);
    });
  }
}
