// Before version 12 the handshake has three steps: the acceptor answers with its newest version,
// and the dialler either confirms or leaves to dial again at that version.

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

/** The bytes of the third step. */
export function encodeConfirm(maxVersion: number, from: Endpoint): Uint8Array {
  const out = new DataOutput();
  out.writeInt(maxVersion);
  writeAddress(out, from, false);
  return out.toBytes();
}

/** The dialling side, once the peer has answered with `peerMax` alone. */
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

/** The accepting side, once the peer has asked for an old version. */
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
  // Answering would let the peer confirm and send messages that nobody reads.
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
