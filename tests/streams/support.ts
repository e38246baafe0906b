// What the tests of feeds share: some feeds, and a peer that speaks a shared connection record by record.

import { bytes, defineFeed, json } from "../../mod.ts";
import { DataOutput } from "../../lib/codec/data_output.ts";
import {
  decodeStreamControl,
  StreamControlKind,
  type StreamControlMessage,
} from "../../lib/streams/control.ts";
import { FrameReader } from "../../lib/wire/frame_io.ts";
import { initiate } from "../../lib/wire/handshake.ts";
import { outcome, type TestNode } from "../support/cluster.ts";
import { HELLO, type Mock, type MockSocket } from "../support/mock.ts";
import { concat } from "../support/wire.ts";

export const Count = defineFeed({ name: "COUNT", request: json<number>(), item: json<number>() });
export const Blobs = defineFeed({ name: "BLOBS", request: json<number[]>(), item: bytes });

export async function* count(to: number) {
  for (let i = 0; i < to; i++) yield i;
}

/** The items that came, and then how the feed ended. */
export async function story<T>(items: AsyncIterable<T>): Promise<(T | string)[]> {
  const seen: T[] = [];
  const end = await outcome((async () => {
    for await (const item of items) seen.push(item);
  })());
  return [...seen, end];
}

/** Serves a feed that gives one item and then waits. Returns its handlers' signals, and how many have ended. */
export function serveWatch(node: TestNode) {
  const state = { signals: [] as AbortSignal[], ended: 0 };
  node.handleFeed(Count, async function* (_, { signal }) {
    state.signals.push(signal);
    try {
      yield 0;
      // The handler returns normally, which must not make a cut feed look complete.
      await node.sleep(2 ** 30, { signal }).catch(() => {});
    } finally {
      state.ended++;
    }
  });
  return state;
}

/** A control message in its wire layout, so that a test can also send what the library never would. */
export function rawControl(kind: StreamControlKind, count = 0, text = "", rest?: Uint8Array) {
  const out = new DataOutput();
  out.writeByte(kind);
  out.writeUnsignedVInt(count);
  out.writeUTF(text);
  if (rest !== undefined) out.writeBytes(rest);
  return out.toBytes();
}

function record(id: number, body: Uint8Array, flag: number): Uint8Array {
  const header = new DataView(new ArrayBuffer(8));
  header.setUint32(0, id);
  header.setUint32(4, flag + body.length);
  return concat([new Uint8Array(header.buffer), body]);
}

export function dataRecord(id: number, ...body: (number | Uint8Array)[]): Uint8Array {
  return record(id, concat(body.map((b) => typeof b === "number" ? Uint8Array.of(b) : b)), 0);
}

export function controlRecord(
  id: number,
  kind: StreamControlKind,
  count = 0,
  text = "",
  rest?: Uint8Array,
) {
  return record(id, rawControl(kind, count, text, rest), 2 ** 31);
}

/** A SUBSCRIBE whose request is JSON. */
export function subscribeRecord(id: number, name: string, request: unknown, params?: Uint8Array) {
  const body = new TextEncoder().encode(JSON.stringify(request));
  return controlRecord(
    id,
    StreamControlKind.SUBSCRIBE,
    body.length,
    name,
    concat([body, params ?? new Uint8Array()]),
  );
}

/** The records that accept a feed and open it. */
export function openRecords(id: number): Uint8Array {
  return concat([
    controlRecord(id, StreamControlKind.CREDIT),
    controlRecord(id, StreamControlKind.OPENED),
  ]);
}

/** A record, or a control message of the link, which has no id. */
export interface Received {
  id?: number;
  message?: StreamControlMessage;
  data?: Uint8Array;
}

/** The whole records at the start of a frame's payload. */
export function* recordsIn(payload: Uint8Array) {
  const view = new DataView(payload.buffer, payload.byteOffset, payload.length);
  for (let at = 0, end; at + 8 <= payload.length; at = end) {
    const word = view.getUint32(at + 4);
    if ((end = at + 8 + word % 2 ** 31) > payload.length) return;
    yield { id: view.getUint32(at), isControl: word >= 2 ** 31, body: payload.slice(at + 8, end) };
  }
}

/** One end of a shared connection. */
export class SharedPeer {
  readonly socket: MockSocket;
  readonly #received: AsyncGenerator<Received>;

  private constructor(socket: MockSocket) {
    this.socket = socket;
    this.#received = (async function* () {
      const frames = new FrameReader(socket.channel.input, "crc");
      for (let frame; (frame = await frames.next().catch(() => {})) && frame.kind === "intact";) {
        if (frame.selfContained) yield { message: decodeStreamControl(frame.payload) };
        else {
          for (const { id, isControl, body } of recordsIn(frame.payload)) {
            yield isControl ? { id, message: decodeStreamControl(body) } : { id, data: body };
          }
        }
      }
    })();
  }

  static async dial(mock: Mock, to: string): Promise<SharedPeer> {
    const socket = await mock.connect(to);
    const offer = { framing: "unprotected", from: mock.address, duplex: true } as const;
    const versions = { min: 12, max: 13 };
    await initiate(socket.channel, { ...offer, purpose: "stream", versions }, undefined);
    await socket.sayHello(HELLO);
    await socket.readHello();
    await socket.frame(rawControl(StreamControlKind.SHARE));
    return new SharedPeer(socket);
  }

  static async accept(socket: MockSocket): Promise<SharedPeer> {
    await socket.acceptDuplex({ ...HELLO, sharesFeeds: true });
    return new SharedPeer(socket);
  }

  /** Sends records in one frame. */
  send(...records: Uint8Array[]) {
    return this.socket.frame(concat(records), false);
  }

  /** Reads up to the next control message of a kind. It is `undefined` if the connection ends first. */
  async until<Kind extends StreamControlKind>(kind: Kind, onlyOfLink = false) {
    for (let next; !(next = await this.#received.next()).done;) {
      const { id, message } = next.value;
      if (message?.kind !== kind || onlyOfLink && id !== undefined) continue;
      return { id, message: message as StreamControlMessage & { kind: Kind } };
    }
  }
}
