// An old node and an upgraded one read each other's payloads. It needs the package `zod`.
// Run it with `deno run --allow-net`, `node` or `bun`.

import { defineVerb, MessagingService, text } from "@internode/messaging";
import { cbor } from "@internode/messaging/cbor";
import { z } from "zod";

const before = z.object({ key: z.string() });
const after = before.extend({ ttl: z.number().default(60) });
const OldPut = defineVerb({ id: 1000, name: "PUT", request: cbor(before), response: text });
const NewPut = defineVerb({ id: 1000, name: "PUT", request: cbor(after), response: text });

const old = new MessagingService({ port: 0 });
const upgraded = new MessagingService({ port: 0 });
old.handle(OldPut, ({ key }) => `${key} for good`);
upgraded.handle(NewPut, ({ key, ttl }) => `${key} for ${ttl} s`);
await Promise.all([old.listen(), upgraded.listen()]);

console.log(await old.request(OldPut, { key: "a" }, upgraded.address)); // a for 60 s
console.log(await upgraded.request(NewPut, { key: "b", ttl: 5 }, old.address)); // b for good
await Promise.all([old.shutdown(), upgraded.shutdown()]);
