import { messageOf, show } from "../base/text.ts";
import { usageError } from "./arguments.ts";
import { chunksOf } from "./process.ts";

/** The default limit on a message. Reading stops here, so a wrong file fails quickly. */
const MAX_INPUT_BYTES = 128 << 20;

/** Decodes a file as people save it: UTF-8 or UTF-16, with or without a byte-order mark. */
export function decodeText(data: Uint8Array, name: string): string {
  // JSON and PEM begin with ASCII, so a zero byte gives UTF-16 away even with no mark.
  const [first, second] = data;
  const encoding = first === 0xff && second === 0xfe || first > 0 && second === 0
    ? "utf-16le"
    : first === 0xfe && second === 0xff || first === 0 && second > 0
    ? "utf-16be"
    : "utf-8";
  try {
    const text = new TextDecoder(encoding, { fatal: true }).decode(data).replace(/^\ufeff+/, "");
    // UTF-32 and many binary files decode without an error, but not without zeros.
    if (!text.includes("\0")) return text;
  } catch {
    // It gets the same message.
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
