// A topic of this library. The variant is the number of clients that its subscribers belong to.

import { bytes, defineFeed, defineVerb, MessagingService, none, Topic } from "../../mod.ts";
import { Audience, ITEMS_PER_BURST, SUBSCRIBERS } from "./fan.ts";
import { item } from "./items.ts";
import type { Call } from "./peer.ts";

const Items = defineFeed({ name: "ITEMS", request: none, item: bytes });
const Publish = defineVerb({ id: 1000, name: "PUBLISH", request: none });

export async function serve(): Promise<string> {
  const node = new MessagingService({ port: 0 });
  const topic = new Topic<Uint8Array>();
  let index = 0;
  node.handleFeed(Items, (_, { signal }) => topic.subscribe("items", { signal }));
  node.handle(Publish, () => {
    for (let i = 0; i < ITEMS_PER_BURST; i++) topic.publish("items", item(index++));
  });
  await node.listen();
  return node.address;
}

export async function connect(server: string, variant: string): Promise<Call> {
  const clients = Array.from({ length: Number(variant) }, () => new MessagingService());
  const audience = new Audience();
  for (let i = 0; i < SUBSCRIBERS; i++) {
    const items = clients[i % clients.length].subscribe(Items, undefined, server);
    const onItem = audience.subscriber();
    await items.opened;
    (async () => {
      for await (const item of items) onItem(item);
    })();
  }
  return audience.call(() => clients[0].notify(Publish, undefined, server));
}
