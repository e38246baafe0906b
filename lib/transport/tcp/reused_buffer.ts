// Lets a TLS session of Node's read into one buffer. Its stream would allocate one for each record,
// and collecting those costs more than decrypting them.
//
// That is the option `onread`, which a TLS server does not pass on to its sessions. So this sets the
// fields that the option sets. If a later Node lacks them, the session's stream is read as usual.

import { Buffer } from "node:buffer";
import type { Duplex } from "node:stream";
import { RUNTIME } from "../../base/runtime.ts";

/** The most that one TLS record holds. */
const RECORD_BYTES = 16 * 1024;

/** All sessions share it, since each record is copied out before the next is read. */
let buffer: Uint8Array | undefined;

interface SessionInternals {
  readonly _handle?: { useUserBuffer?(buffer: Uint8Array): void } | null;
}

/**
 * Passes the session's bytes to `onBytes` from now on, in place of `data` events, if the runtime
 * allows that. The bytes are valid only during the call. It returns false to stop the reading.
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
