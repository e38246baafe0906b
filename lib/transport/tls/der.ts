// Just enough of DER to find the fields of a certificate that the runtime has parsed.

/** One element of DER. */
export interface Element {
  readonly tag: number;
  readonly body: Uint8Array;
  /** The body with its tag and length. */
  readonly whole: Uint8Array;
}

/** The unsigned number that `bytes` spell. */
export function integerOf(bytes: Uint8Array): number {
  return bytes.reduce((value, byte) => value * 256 + byte, 0);
}

/** The elements that follow each other in `bytes`. */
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

/** The members of the sequence that `bytes` begin with. */
export function members(bytes: Uint8Array): Element[] {
  return elements(elements(bytes)[0].body);
}

/** An object identifier, as people write it. */
export function dotted(id: Uint8Array): string {
  const arcs = [0];
  for (const byte of id) {
    arcs.push(arcs.pop()! * 128 + (byte & 127));
    if (byte < 128) arcs.push(0);
  }
  const top = Math.min(2, Math.floor(arcs[0] / 40));
  return [top, arcs[0] - 40 * top, ...arcs.slice(1, -1)].join(".");
}
