import {
  type Endpoint,
  ipFromBytes,
  ipToBytes,
  joinEndpoint,
  splitEndpoint,
} from "../base/endpoint.ts";
import { ProtocolError } from "../base/errors.ts";
import type { DataInput } from "./data_input.ts";
import type { DataOutput } from "./data_output.ts";

/** Writes a length byte, an IP address and, from version 12 on, a port. */
export function writeAddress(out: DataOutput, address: Endpoint, withPort: boolean): void {
  const { hostname, port } = splitEndpoint(address);
  const ip = ipToBytes(hostname);
  out.writeByte(ip.length + (withPort ? 2 : 0));
  out.writeBytes(ip);
  if (withPort) out.writeShort(port);
}

/** Throws unless an address can have `length` bytes. */
export function checkAddressLength(length: number): void {
  if (length !== 4 && length !== 6 && length !== 16 && length !== 18) {
    throw new ProtocolError(`an address cannot be ${length} bytes long`);
  }
}

/** Reads an address. One without a port gets `defaultPort`. */
export function readAddress(
  input: DataInput,
  defaultPort: number,
  length: number = input.readUnsignedByte(),
): Endpoint {
  checkAddressLength(length);
  const ip = ipFromBytes(input.readBytes(length & ~2));
  return joinEndpoint(ip, length & 2 ? input.readUnsignedShort() : defaultPort);
}
