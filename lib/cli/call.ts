import { Message } from "../message/message.ts";
import { type Arguments, CliError, Exit } from "./arguments.ts";
import type { Client } from "./client.ts";
import type { CommandOutput } from "./output.ts";
import { describeReply } from "./reply.ts";
import { type CommandCall, readCall } from "./target.ts";

/** The `call` command: sends one message and returns its reply, formatted for printing. */
export async function call(client: Client, args: Arguments): Promise<CommandOutput> {
  const target = await readCall(client, args);
  const { verb, payload, oneWay, replyFormat } = target;
  if (oneWay) return await client.attempt(() => sendOneWay(client, target));
  const reply = await client.attempt(() =>
    client.service.request(verb, payload, client.peer, client.options)
  );
  return describeReply(reply, replyFormat);
}

/** Sends a message that has no reply, and uses the metrics to confirm that it was written. */
async function sendOneWay(client: Client, { verb, payload }: CommandCall): Promise<CommandOutput> {
  const { service, peer, options: { timeoutMs, headers, signal } } = client;
  // The count of sent messages can already be above 0, because looking up the verb by name also
  // sends messages.
  const before = service.metrics().sent;
  service.send(Message.out(verb, payload, { timeoutMs, headers }), peer);
  await service.closeOutbound(peer, { timeoutMs });
  signal.throwIfAborted();
  const { sent, dropped } = service.metrics();
  if (sent === before) {
    throw new CliError(Exit.FAILED, `The message was not sent: ${dropped[0]?.reason}`);
  }
  return { json: { sent: true }, text: "sent" };
}
