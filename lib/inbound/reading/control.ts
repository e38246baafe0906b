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
  // If a cancel is delayed on its request's own link, the caller repeats it on an extra socket,
  // called a side link. Only the original is counted, so that no cancel counts twice.
  // `InboundMessage.cancel` takes a cancel off the count again when it finds its request.
  if (!link.handshake.isSideLink) peer.unmatchedCancels += requests.length;
  cancels.apply(peer, link.incarnation!, requests, now);
}
