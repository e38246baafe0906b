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
