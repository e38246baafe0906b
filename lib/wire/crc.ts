import { crc32 as zlibCrc32 } from "node:zlib";

/**
 * Cassandra feeds the bytes FA 2D 55 CA into every CRC-32 before the data. This constant is the
 * CRC-32 of those four bytes, so starting from it gives the same result.
 */
const CRC32_SEED = 0x44777ed3;
const CRC24_SEED = 0x875060;
const CRC24_POLYNOMIAL = 0x1974f0b;

/** The CRC-24 remainder of each byte value, so that `crc24` handles a whole byte per step. */
const CRC24_TABLE = Int32Array.from({ length: 256 }, (_, byte) => {
  let crc = byte << 16;
  for (let bit = 0; bit < 8; bit++) crc = crc & 0x800000 ? crc << 1 ^ CRC24_POLYNOMIAL : crc << 1;
  return crc;
});

/** Computes Cassandra's CRC-32, which protects handshake messages and frame bodies. */
export function crc32(bytes: Uint8Array): number {
  // An empty array may reach zlib as a null pointer. Given a null pointer, zlib ignores the seed
  // and returns 0, so the empty case is answered here.
  return bytes.length === 0 ? CRC32_SEED : zlibCrc32(bytes, CRC32_SEED);
}

/** Computes Cassandra's CRC-24, which protects frame headers, over `start` up to `end`. */
export function crc24(bytes: Uint8Array, start: number, end: number): number {
  let crc = CRC24_SEED;
  for (let i = start; i < end; i++) crc = crc << 8 & 0xffffff ^ CRC24_TABLE[crc >> 16 ^ bytes[i]];
  return crc;
}
