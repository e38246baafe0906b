// The handshake of messaging versions 10 and 11, which has three steps. The dialler sends an
// Initiate with the version that it wants. The acceptor answers with the newest version that it
// supports. The dialler then either sends a confirmation, or disconnects and dials again with the
// newest version that both support.

import type { Endpoint } from "../../base/endpoint.ts";
import { ProtocolError } from "../../base/errors.ts";
import { checkAddressLength, readAddress, writeAddress } from "../../codec/address.ts";
import { DataInput } from "../../codec/data_input.ts";
import { DataOutput } from "../../codec/data_output.ts";
import { IncompatibleVersionError, isLegacy, type VersionRange } from "../../codec/versions.ts";
import {
  type Agreement,
  type Channel,
  encodeAccept,
  type Initiate,
  type Offer,
  type Outcome,
} from "../handshake_messages.ts";
import { writeAll } from "../read_buffer.ts";

/** Encodes the dialler's confirmation: its newest version and its IP address, without a port. */
export function encodeConfirm(maxVersion: number, from: Endpoint): Uint8Array {
  const out = new DataOutput();
  out.writeInt(maxVersion);
  writeAddress(out, from, false);
  return out.toBytes();
}

/**
 * Finishes the dialler's side, after the acceptor has answered with only its newest version,
 * `peerMax`. Confirms if `requestVersion` is the newest common version, and otherwise returns an
 * outcome with no version, which tells the caller to dial again.
 */
export async function confirmLegacy(
  channel: Channel,
  { versions, from }: Offer,
  requestVersion: number,
  peerMax: number,
): Promise<Outcome> {
  if (peerMax < versions.min) throw new IncompatibleVersionError(versions, { max: peerMax });
  if (Math.min(peerMax, versions.max) !== requestVersion) return { version: undefined, peerMax };
  await writeAll(channel.output, encodeConfirm(versions.max, from));
  return { version: requestVersion, peerMax };
}

/**
 * Finishes the acceptor's side, after the dialler has sent an Initiate in the short layout of
 * versions 10 and 11. Resolves to `undefined` if the dialler disconnects instead of confirming.
 */
export async function acceptLegacy(
  { input, output }: Channel,
  { purpose, framing, requestVersion: version }: Initiate,
  ours: VersionRange,
  defaultPort: number,
): Promise<Agreement | undefined> {
  if (purpose === "stream" || !isLegacy(version)) {
    throw new ProtocolError("the handshake is not one for messages, at any version");
  }
  const refusal = new IncompatibleVersionError(ours, { min: version, max: version });
  // A version that is too old is refused without an answer. After an answer, the dialler would
  // confirm and start to send messages that this node never reads.
  if (version < ours.min) throw refusal;
  await writeAll(output, encodeAccept({ maxVersion: ours.max }));
  if (!await input.fill(5)) return undefined;
  if (version > ours.max) throw refusal;
  const addressLength = (await input.peek(5))[4];
  checkAddressLength(addressLength);
  await input.peek(5 + addressLength);
  const confirm = new DataInput(input.take(5 + addressLength));
  const peerMax = confirm.readInt();
  return { purpose, framing, version, peerMax, from: readAddress(confirm, defaultPort) };
}
