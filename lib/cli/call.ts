import { toHex } from "../base/hex.ts";
import { printable } from "../base/text.ts";
import { Message } from "../message/message.ts";
import { type Arguments, CliError, Exit } from "./arguments.ts";
import type { Client } from "./client.ts";
import { readCall } from "./input.ts";
import { type Report, safeJson } from "./output.ts";

/** Sends one payload and reports the reply. */
export async function call({ service, peer, options }: Client, args: Arguments): Promise<Report> {
  const { verb, payload } = await readCall(args);
  if (!args.has("one-way")) return describe(await service.request(verb, payload, peer, options));
  service.send(Message.out(verb, payload, { timeoutMs: options.timeoutMs }), peer);
  await service.closeOutbound(peer, { timeoutMs: options.timeoutMs });
  options.signal.throwIfAborted();
  const { sent, dropped } = service.metrics();
  if (sent === 0) {
    throw new CliError(Exit.FAILED, `The message was not sent: ${dropped[0]?.reason}`);
  }
  return { json: { sent: true }, text: "sent" };
}

/** Keeps each number's own digits, which may be more than a double holds. */
function exactNumbers(_key: string, value: unknown, context?: { source?: string }): unknown {
  const { rawJSON } = JSON as unknown as { rawJSON(text: string): unknown };
  return typeof value === "number" ? rawJSON(context!.source!) : value;
}

/** A reply is shown as JSON if it is that, or else as text, or else as hex. */
function describe(reply: Uint8Array): Report {
  if (reply.length === 0) return { json: {}, text: "(an empty reply)" };
  let text: string | undefined;
  try {
    text = new TextDecoder("utf-8", { fatal: true }).decode(reply);
    const value: unknown = JSON.parse(text, exactNumbers);
    return { json: { reply: value }, text: safeJson(value) };
  } catch {
    if (text === undefined) return { json: { hex: toHex(reply) }, text: toHex(reply) };
    return { json: { text }, text: printable(text, Infinity) };
  }
}
