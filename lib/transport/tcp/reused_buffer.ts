// A speed-up for TLS on Node. Normally, Node allocates a new buffer for every TLS record that it
// decrypts, and garbage-collecting those buffers costs more than the decryption.
//
// Node's `onread` option makes a socket read into one reused buffer instead, but a TLS server does
// not pass that option on to the sockets that it accepts. This file therefore sets the private
// fields that the option would set. On Deno and Bun, or if a later Node lacks those fields, it does
// nothing and the socket emits `data` events as usual.

import { Buffer } from "node:buffer";
import type { Duplex } from "node:stream";
import { RUNTIME } from "../../base/runtime.ts";

/** The most plaintext bytes that one TLS record holds. */
const RECORD_BYTES = 16 * 1024;

/**
 * The read buffer. All TLS sockets share it, because each record is copied out before the next is
 * read.
 */
let buffer: Uint8Array | undefined;

interface SessionInternals {
  readonly _handle?: { useUserBuffer?(buffer: Uint8Array): void } | null;
}

/**
 * Makes a TLS socket deliver its bytes to `onBytes` instead of emitting `data` events, if the
 * runtime allows that. The bytes are valid only during the call to `onBytes`, which returns false
 * to pause reading.
 */
export function readIntoReusedBuffer(
  session: Duplex,
  onBytes: (bytes: Uint8Array) => boolean,
): void {
  const handle = (session as SessionInternals)._handle;
  const [bufferKey, callbackKey] = ["kBuffer", "kBufferCb"].map((name) =>
    Object.getOwnPropertySymbols(session).find(({ description }) => description === name)
  );
  if (RUNTIME !== "node" || !handle?.useUserBuffer || !bufferKey || !callbackKey) return;
  const bytes = buffer ??= new Uint8Array(Buffer.allocUnsafeSlow(RECORD_BYTES).buffer);
  Reflect.set(session, bufferKey, bytes);
  Reflect.set(
    session,
    callbackKey,
    (count: number) => onBytes(count === bytes.length ? bytes : bytes.subarray(0, count)),
  );
  handle.useUserBuffer(bytes);
}
