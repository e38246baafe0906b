import { messageOf, show } from "../base/text.ts";
import { bytes, text } from "../codec/codecs.ts";
import { defineVerb, type VerbDefinition } from "../message/verb.ts";
import { type Arguments, usageError } from "./arguments.ts";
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
    return new TextDecoder(encoding, { fatal: true }).decode(data).replace(/^\ufeff+/, "");
  } catch {
    throw usageError(`${name} is not UTF-8 or UTF-16 text; save it as UTF-8`);
  }
}

/** Reads a text file, or standard input if `path` is "-". */
export async function readText(path: string): Promise<string> {
  const name = path === "-" ? "Standard input" : show(path);
  const chunks: Uint8Array<ArrayBuffer>[] = [];
  let size = 0;
  try {
    for await (const chunk of chunksOf(path)) {
      if ((size += chunk.length) > MAX_INPUT_BYTES) throw new Error("it is larger than 128 MiB");
      chunks.push(chunk);
    }
  } catch (error) {
    throw usageError(`${name} cannot be read: ${messageOf(error)}`);
  }
  return decodeText(new Uint8Array(await new Blob(chunks).arrayBuffer()), name);
}

/** The verb and the payload that the command line names. */
export async function readCall(
  args: Arguments,
): Promise<{ verb: VerbDefinition<string, Uint8Array>; payload: string }> {
  const [id, argument] = args.operands;
  if (id === undefined || !/^\d+$/.test(id)) {
    throw usageError(
      `${args.command} needs a numeric verb id, such as 1000${
        id === undefined ? "" : `, not ${show(id)}`
      }`,
    );
  }
  let verb;
  try {
    verb = defineVerb({ id: Number(id), name: `verb ${id}`, request: text, response: bytes });
  } catch (error) {
    throw usageError(messageOf(error));
  }
  if (argument !== undefined && args.has("file")) {
    throw usageError("Give the payload or --file, not both");
  }
  const path = argument === "-" ? "-" : args.text("file");
  const source = path === undefined ? argument : await readText(path);
  if (source === undefined) return { verb, payload: "" };
  try {
    JSON.parse(source);
  } catch (error) {
    const hint = path === undefined
      ? ` (a string needs its own quotes, as in '"text"'; a file needs --file)`
      : "";
    throw usageError(`The payload is not JSON: ${messageOf(error)}${hint}`);
  }
  // The text goes as it is, since parsing would round integers above 2^53.
  return { verb, payload: source.trim() };
}
