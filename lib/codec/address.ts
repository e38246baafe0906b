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

/**
 * Writes an address in Cassandra's format: a length byte, the IP address and, if `withPort` is set,
 * a 16-bit port. Messaging versions before 12 have no port.
 */
export function writeAddress(out: DataOutput, address: Endpoint, withPort: boolean): void {
  const { hostname, port } = splitEndpoint(address);
  const ip = ipToBytes(hostname);
  out.writeByte(ip.length + (withPort ? 2 : 0));
  out.writeBytes(ip);
  if (withPort) out.writeShort(port);
}

/** Throws unless `length` is the size of an IPv4 or IPv6 address, with or without a 2-byte port. */
export function checkAddressLength(length: number): void {
  if (length !== 4 && length !== 6 && length !== 16 && length !== 18) {
    throw new ProtocolError(`an address cannot be ${length} bytes long`);
  }
}

/**
 * Reads an address that `writeAddress` wrote. If it has no port, `defaultPort` is used. Pass
 * `length` if the input has no length byte.
 */
export function readAddress(
  input: DataInput,
  defaultPort: number,
  length: number = input.readUnsignedByte(),
): Endpoint {
  checkAddressLength(length);
  // An IP address has 4 or 16 bytes, and a port adds 2. So the length's bit of value 2 is set
  // exactly when there is a port.
  const ip = ipFromBytes(input.readBytes(length & ~2));
  return joinEndpoint(ip, length & 2 ? input.readUnsignedShort() : defaultPort);
}
