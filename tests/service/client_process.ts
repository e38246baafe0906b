// A script that asks one question, or sends one note, and never shuts its service down.

import { bytes, defineVerb, MessagingService } from "../../mod.ts";

const Work = defineVerb({ id: 1002, name: "WORK", request: bytes, response: bytes });
const Note = defineVerb({ id: 1003, name: "NOTE", request: bytes });
const [action, to, options] = Deno.args;
const client = new MessagingService(JSON.parse(options));
client.on("peerDown", () => {});
if (action === "notify") client.notify(Note, Uint8Array.of(7), to);
else {client.request(Work, Uint8Array.of(1), to, { timeoutMs: 100_000 }).then(([byte]) =>
    console.log(byte)
  );}
