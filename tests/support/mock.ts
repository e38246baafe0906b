// A peer that a test drives byte by byte.

import {
  ConnectionType,
  type Framing,
  type Socket,
  splitEndpoint,
  type Transport,
} from "../../mod.ts";
import { accept, initiate } from "../../lib/wire/handshake.ts";
import { ReadBuffer, writeAll } from "../../lib/wire/read_buffer.ts";
import type { Cluster } from "./cluster.ts";
import { buffers, concat, encodeFrames, type RawMessage, rawMessage } from "./wire.ts";

const versions = { min: 12, max: 13 };

export class MockSocket {
  readonly socket: Socket;
  framing: Framing = "crc";

  constructor(socket: Socket) {
    this.socket = socket;
  }

  get channel() {
    return { input: new ReadBuffer(this.socket, buffers), output: this.socket };
  }

  /** Answers the dialler's handshake. */
  accept() {
    return accept(this.channel, versions, 7000, () => Promise.resolve());
  }

  write(bytes: Uint8Array) {
    return writeAll(this.socket, bytes);
  }

  async frame(payload: Uint8Array, selfContained = true) {
    await this.write((await encodeFrames(this.framing, [{ payload, selfContained }]))[0]);
  }

  /** Sends messages in one frame. */
  send(...messages: RawMessage[]) {
    return this.frame(concat(messages.map(rawMessage)));
  }

  /** Reads until the other end closes, and returns the count of bytes. */
  async drain(): Promise<number> {
    const buffer = new Uint8Array(65536);
    let total = 0;
    for (let count; (count = await this.socket.read(buffer).catch(() => null)) !== null;) {
      total += count;
    }
    return total;
  }

  close() {
    this.socket.close();
  }
}

export class Mock {
  readonly sockets: MockSocket[] = [];
  address: string;
  readonly #host: { transport: Transport; hostname: string; port: number };
  #unlisten = () => {};

  constructor(cluster: Cluster, host = cluster.mockHost()) {
    this.#host = host;
    this.address = `${host.hostname}:${host.port || 1}`;
    cluster.defer(() => this.close());
  }

  async listen(serve: (socket: MockSocket) => unknown): Promise<this> {
    const { transport, hostname, port } = this.#host;
    const listener = await transport.listen({ hostname, port });
    this.address = `${hostname}:${listener.port}`;
    this.#unlisten = () => listener.close();
    (async () => {
      while (true) Promise.try(serve, this.#keep(await listener.accept())).catch(() => {});
    })().catch(() => {});
    return this;
  }

  /** A socket with no handshake. */
  async connect(to: string): Promise<MockSocket> {
    return this.#keep(
      await this.#host.transport.connect(splitEndpoint(to), new AbortController().signal, ""),
    );
  }

  async dial(to: string, { framing = "crc" as Framing, from = this.address } = {}) {
    const socket = await this.connect(to);
    socket.framing = framing;
    await initiate(
      socket.channel,
      { purpose: ConnectionType.SMALL, framing, versions, from },
      undefined,
    );
    return socket;
  }

  stopListening() {
    this.#unlisten();
    this.#unlisten = () => {};
  }

  close() {
    this.stopListening();
    for (const socket of this.sockets) socket.close();
  }

  #keep(socket: Socket): MockSocket {
    this.sockets.push(new MockSocket(socket));
    return this.sockets.at(-1)!;
  }
}
