// The handshake that opens every connection and negotiates its messaging version. The dialler sends
// an Initiate message with the versions that it supports, and the acceptor answers with an Accept
// message that names the version to use. They also negotiate duplex, this library's extension that
// lets replies return on the request's connection. Cassandra's connections are one-way.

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

/**
 * Runs the dialler's side of the handshake. `knownMax` is the newest version that the peer
 * supports, if an earlier handshake has revealed it.
 */
export async function initiate(
  channel: Channel,
  offer: Offer,
  knownMax: number | undefined,
): Promise<Outcome> {
  const { min, max } = offer.versions;
  // From version 12 on, the acceptor chooses from the offered range and `requestVersion` only
  // selects the layout of the handshake. So request 12, unless one side is known to support only
  // older versions or this node accepts only versions above 12.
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
 * Runs the acceptor's side of the handshake. Resolves to `undefined` if the dialler has to
 * reconnect with another version.
 *
 * `admit` authorizes the dialler, and throws to refuse it. From version 12 on, a refused dialler
 * gets no Accept. If both sides agree on duplex, `admit` is not called: the caller must authorize
 * the dialler after it has read the dialler's hello, the message that follows on a duplex
 * connection (see `hello.ts`).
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
