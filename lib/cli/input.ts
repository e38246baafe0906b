import { messageOf, show } from "../base/text.ts";
import { usageError } from "./arguments.ts";
import { chunksOf } from "./process.ts";

/**
 * The most bytes that are read from a file, which is the default limit on a message's size.
 * Stopping here makes a huge or endless file fail quickly.
 */
const MAX_INPUT_BYTES = 128 << 20;

/**
 * Decodes a text file in UTF-8 or UTF-16, with or without a byte-order mark. `name` identifies the
 * file in the error for any other encoding.
 */
export function decodeText(data: Uint8Array, name: string): string {
  // JSON and PEM begin with an ASCII character, so a zero among the first two bytes reveals UTF-16
  // even without a byte-order mark.
  const [first, second] = data;
  const encoding = first === 0xff && second === 0xfe || first > 0 && second === 0
    ? "utf-16le"
    : first === 0xfe && second === 0xff || first === 0 && second > 0
    ? "utf-16be"
    : "utf-8";
  try {
    const text = new TextDecoder(encoding, { fatal: true }).decode(data).replace(/^\ufeff+/, "");
    // UTF-32 and many binary files decode without an error, but the result contains NULs.
    if (!text.includes("\0")) return text;
  } catch {
    // Bytes that cannot be decoded get the same error as text with NULs, below.
  }
  throw usageError(`${name} is not UTF-8 or UTF-16 text; save it as UTF-8`);
}

function nameOf(path: string): string {
  return path === "-" ? "Standard input" : show(path);
}

/** Reads a text file, or standard input if `path` is "-". */
export async function readText(path: string): Promise<string> {
  return decodeText(await readBytes(path), nameOf(path));
}

/** Reads a file, or standard input if `path` is "-". */
export async function readBytes(path: string): Promise<Uint8Array> {
  const chunks: Uint8Array<ArrayBuffer>[] = [];
  let size = 0;
  try {
    for await (const chunk of chunksOf(path)) {
      if ((size += chunk.length) > MAX_INPUT_BYTES) throw new Error("it is larger than 128 MiB");
      chunks.push(chunk);
    }
  } catch (error) {
    throw usageError(`${nameOf(path)} cannot be read: ${messageOf(error)}`);
  }
  return new Uint8Array(await new Blob(chunks).arrayBuffer());
}
