import { DataInput } from "../../codec/data_input.ts";
import type { Link } from "../../connect/link.ts";
import { ControlKind, readControlMessage } from "../../wire/control_message.ts";
import type { Cancels } from "../cancels.ts";
import type { InboundPeer } from "../inbound_peer.ts";

/**
 * Decodes a control message that a read loop has received, and acts on it. A CANCEL from a dialler
 * aborts requests on this node, so it is applied and acknowledged here. All other control messages
 * go to the link, except those of an unknown kind, which are ignored.
 */
export function handleControlMessage(
  payload: Uint8Array,
  link: Link,
  peer: InboundPeer,
  cancels: Cancels,
  now: number,
): void {
  const control = readControlMessage(new DataInput(payload));
  if (control === undefined) return;
  if (control.kind !== ControlKind.CANCEL || link.dialled) return link.receiveControl(control);
  const { serial, requests } = control;
  link.sendControl({ kind: ControlKind.CANCELLED, serial });
  // A side link is an extra socket that carries only control messages. A cancel that arrives there
  // is a copy of a cancel that is delayed on the request's own link, so only the original is
  // counted.
  if (!link.handshake.isSideLink) peer.cancelCount += requests.length;
  cancels.apply(peer, link.incarnation!, requests, now);
}
