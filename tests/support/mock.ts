// A peer that a test drives byte by byte.

import {
  ConnectionType,
  DataOutput,
  type Framing,
  type Socket,
  splitEndpoint,
  type Transport,
} from "../../mod.ts";
import { ByteReader, DataInput } from "../../lib/codec/data_input.ts";
import { Envelope, readEnvelope } from "../../lib/wire/envelope.ts";
import { FrameReader } from "../../lib/wire/frame_io.ts";
import { encodeHello, type Hello, readHello } from "../../lib/wire/hello.ts";
import { CONTROL_VERB_ID, readControlMessage } from "../../lib/wire/control_message.ts";
import { accept, initiate } from "../../lib/wire/handshake.ts";
import { ReadBuffer, writeAll } from "../../lib/wire/read_buffer.ts";
import type { Cluster } from "./cluster.ts";
import { buffers, concat, encodeFrames, type RawMessage, rawMessage, RULES } from "./wire.ts";

const versions = { min: 12, max: 13 };

/** What a mock says of itself, unless a test has more to say. */
export const HELLO: Hello = { incarnation: "00000000000000aa", framing: "crc" };

/** A control message of any kind. */
export function rawControl(kind: number, ...values: number[]): RawMessage {
  const out = new DataOutput();
  out.writeByte(kind);
  for (const value of values) out.writeUnsignedVInt(value);
  return { verb: CONTROL_VERB_ID, id: 0, flags: 0, expiresIn: 0, payload: out.toBytes() };
}

export class MockSocket {
  readonly socket: Socket;
  framing: Framing = "crc";
  readonly #input: ReadBuffer;
  #frames: FrameReader | undefined;
  #frame = new ByteReader(new Uint8Array(0));

  constructor(socket: Socket) {
    this.socket = socket;
    this.#input = new ReadBuffer(socket, buffers);
  }

  get channel() {
    return { input: this.#input, output: this.socket };
  }

  /** Answers the dialler's handshake. */
  accept() {
    return accept(this.channel, versions, 7000, () => Promise.resolve());
  }

  /** Agrees to duplex, and answers the dialler's hello, which it returns. */
  async acceptDuplex(hello: Hello | Uint8Array = HELLO): Promise<Hello> {
    await accept(this.channel, versions, 7000, () => Promise.resolve(), true);
    const theirs = await this.readHello();
    await this.sayHello(hello);
    return theirs;
  }

  sayHello(hello: Hello | Uint8Array) {
    return this.write(hello instanceof Uint8Array ? hello : encodeHello(hello));
  }

  readHello() {
    return readHello(this.#input);
  }

  /** The next message that is not a control message. It must fit one frame. */
  async read() {
    for (;;) {
      const message = await this.#readAny();
      if (message.verb !== CONTROL_VERB_ID) return message;
    }
  }

  /** The next control message. Other messages before it are skipped. */
  async readControl() {
    for (;;) {
      const { verb, payload } = await this.#readAny();
      if (verb === CONTROL_VERB_ID) return readControlMessage(new DataInput(payload));
    }
  }

  async #readAny() {
    this.#frames ??= new FrameReader(this.#input, this.framing);
    if (this.#frame.remaining === 0) {
      const frame = await this.#frames.next();
      if (frame?.kind !== "intact") throw new Error("No more messages come");
      this.#frame = new ByteReader(frame.payload.slice());
    }
    const envelope = new Envelope();
    readEnvelope(this.#frame, envelope, RULES);
    const { id, verbId: verb, payloadSize } = envelope;
    return { id, verb, payload: this.#frame.readBytes(payloadSize) };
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

  async dial(to: string, { framing = "crc" as Framing, from = this.address, duplex = false } = {}) {
    const socket = await this.connect(to);
    socket.framing = framing;
    await initiate(
      socket.channel,
      { purpose: ConnectionType.SMALL, framing, versions, from, duplex },
      undefined,
    );
    return socket;
  }

  /** A duplex connection, with both hellos said. */
  async dialDuplex(to: string, hello: Hello = HELLO) {
    const socket = await this.dial(to, { duplex: true });
    await socket.sayHello(hello);
    await socket.readHello();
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
