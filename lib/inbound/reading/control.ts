import { DataInput } from "../../codec/data_input.ts";
import type { Link } from "../../connect/link.ts";
import { ControlKind, readControlMessage } from "../../wire/control_message.ts";
import type { Cancels } from "../cancels.ts";
import type { InboundPeer } from "../inbound_peer.ts";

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
  if (!link.handshake.side) peer.cancelCount += requests.length;
  cancels.apply(peer, link.incarnation!, requests, now);
}
