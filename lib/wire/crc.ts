import { crc32 as zlibCrc32 } from "node:zlib";

/** The CRC-32 of the bytes FA 2D 55 CA, which Cassandra feeds in first. */
const CRC32_SEED = 0x44777ed3;
const CRC24_SEED = 0x875060;
const CRC24_POLYNOMIAL = 0x1974f0b;

const CRC24_TABLE = Int32Array.from({ length: 256 }, (_, byte) => {
  let crc = byte << 16;
  for (let bit = 0; bit < 8; bit++) crc = crc & 0x800000 ? crc << 1 ^ CRC24_POLYNOMIAL : crc << 1;
  return crc;
});

/** The checksum of handshakes and frame bodies. */
export function crc32(bytes: Uint8Array): number {
  // zlib takes a null pointer, which an empty array may have, as a request to forget the seed.
  return bytes.length === 0 ? CRC32_SEED : zlibCrc32(bytes, CRC32_SEED);
}

/** The checksum of frame headers. */
export function crc24(bytes: Uint8Array, start: number, end: number): number {
  let crc = CRC24_SEED;
  for (let i = start; i < end; i++) crc = crc << 8 & 0xffffff ^ CRC24_TABLE[crc >> 16 ^ bytes[i]];
  return crc;
}
