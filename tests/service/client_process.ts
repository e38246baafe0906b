// A script that asks one question, or sends notes, and never shuts its service down.

import { bytes, defineVerb, MessagingService } from "../../mod.ts";

const Work = defineVerb({ id: 1002, name: "WORK", request: bytes, response: bytes });
const Note = defineVerb({ id: 1003, name: "NOTE", request: bytes });
const [action, to, options] = Deno.args;
const client = new MessagingService(JSON.parse(options));
client.on("peerDown", () => {});
if (action === "notify") client.notify(Note, Uint8Array.of(7), to);
else if (action === "request") {
  client.request(Work, Uint8Array.of(1), to, { timeoutMs: 100_000 })
    .then(([byte]) => console.log(byte));
} else {
  for (let i = 0; i < 100; i++) {
    await client.ready(to);
    client.notify(Note, new Uint8Array(2048), to);
  }
  if (action === "close") await client.closeOutbound(to).then(() => Deno.exit(0));
}
