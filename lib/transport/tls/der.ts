// A minimal parser for DER, the binary encoding of certificates, in which each element is a tag, a
// length and a body. It is used only on certificates that the runtime has already parsed.

/** One DER element. The body of a sequence is itself a series of elements. */
export interface Element {
  readonly tag: number;
  readonly body: Uint8Array;
  /** The element's complete encoding: its tag, its length and its body. */
  readonly whole: Uint8Array;
}

/** Decodes `bytes` as an unsigned big-endian integer. */
export function integerOf(bytes: Uint8Array): number {
  return bytes.reduce((value, byte) => value * 256 + byte, 0);
}

/** Parses the consecutive elements in `bytes`. Throws if a length is indefinite or too large. */
export function elements(bytes: Uint8Array): Element[] {
  const found: Element[] = [];
  for (let at = 0; at < bytes.length;) {
    const [begin, tag, first] = [at, bytes[at], bytes[at + 1]];
    const start = at + 2 + (first < 0x80 ? 0 : first - 0x80);
    at = start + (first < 0x80 ? first : integerOf(bytes.subarray(at + 2, start)));
    if (first === 0x80 || !(at <= bytes.length)) throw new Error("it is not in DER form");
    found.push({ tag, body: bytes.subarray(start, at), whole: bytes.subarray(begin, at) });
  }
  return found;
}

/** Parses the members of the sequence at the start of `bytes`. */
export function members(bytes: Uint8Array): Element[] {
  return elements(elements(bytes)[0].body);
}

/** Decodes an object identifier (OID) to its dotted form, such as "2.5.4.3". */
export function dotted(id: Uint8Array): string {
  const arcs = [0];
  for (const byte of id) {
    arcs.push(arcs.pop()! * 128 + (byte & 127));
    if (byte < 128) arcs.push(0);
  }
  const top = Math.min(2, Math.floor(arcs[0] / 40));
  return [top, arcs[0] - 40 * top, ...arcs.slice(1, -1)].join(".");
}
