// Version negotiation, for each side of a connection.

import { ProtocolError } from "../base/errors.ts";
import {
  IncompatibleVersionError,
  isLegacy,
  MessagingVersion,
  type VersionRange,
} from "../codec/versions.ts";
import {
  type Agreement,
  type Channel,
  encodeAccept,
  encodeInitiate,
  type Offer,
  type Outcome,
  readAccept,
  readInitiate,
} from "./handshake_messages.ts";
import { acceptLegacy, confirmLegacy } from "./legacy/handshake.ts";
import { writeAll } from "./read_buffer.ts";

/** Runs the dialling side. `knownMax` is the peer's newest version, if it was ever learned. */
export async function initiate(
  channel: Channel,
  offer: Offer,
  knownMax: number | undefined,
): Promise<Outcome> {
  const { min, max } = offer.versions;
  // From 12 on the range does the negotiating, so ask for less only of a peer known to need it.
  const requestVersion = Math.max(min, Math.min(max, knownMax ?? max, MessagingVersion.VERSION_40));
  await writeAll(channel.output, encodeInitiate({ ...offer, requestVersion }));
  const { maxVersion: peerMax, useVersion, duplex } = await readAccept(
    channel.input,
    requestVersion,
  );
  if (useVersion === undefined) return confirmLegacy(channel, offer, requestVersion, peerMax);
  if (useVersion < min || useVersion > max) {
    const peerMin = useVersion > max ? useVersion : undefined;
    throw new IncompatibleVersionError(offer.versions, { min: peerMin, max: peerMax });
  }
  if (peerMax < min) throw new IncompatibleVersionError(offer.versions, { max: peerMax });
  if (!duplex) return { version: useVersion, peerMax };
  if (offer.duplex && !isLegacy(useVersion)) return { version: useVersion, peerMax, duplex };
  throw new ProtocolError("the peer agreed to duplex, which was not asked for");
}

/**
 * Runs the accepting side. `admit` may throw to refuse the peer, which then gets no Accept.
 * Resolves to `undefined` if the peer left in order to dial again at another version.
 */
export async function accept(
  channel: Channel,
  ours: VersionRange,
  defaultPort: number,
  admit: (agreement: Agreement) => Promise<void>,
  duplex: boolean = false,
): Promise<Agreement | undefined> {
  const request = await readInitiate(channel.input, defaultPort);
  const { purpose, framing, versions: theirs, from } = request;
  if (theirs === undefined || from === undefined) {
    const agreement = await acceptLegacy(channel, request, ours, defaultPort);
    if (agreement !== undefined) await admit(agreement);
    return agreement;
  }
  const version = Math.max(ours.min, Math.min(ours.max, theirs.max));
  const answer = encodeAccept({ maxVersion: ours.max, useVersion: version });
  if (theirs.min > ours.max || theirs.max < ours.min) {
    await writeAll(channel.output, answer);
    throw new IncompatibleVersionError(ours, theirs);
  }
  if (version < MessagingVersion.VERSION_40) {
    await writeAll(channel.output, encodeAccept({ maxVersion: ours.max }));
    return undefined;
  }
  const agreement = { purpose, framing, from, version, peerMax: theirs.max };
  if (duplex && request.duplex) {
    await writeAll(
      channel.output,
      encodeAccept({ maxVersion: ours.max, useVersion: version, duplex }),
    );
    return { ...agreement, duplex };
  }
  await admit(agreement);
  await writeAll(channel.output, answer);
  return agreement;
}
