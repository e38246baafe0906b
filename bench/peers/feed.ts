// One endless feed of this library, with its defaults.

import { bytes, defineFeed, MessagingService, none } from "../../mod.ts";
import { checkItem, item, ITEMS_PER_CALL } from "./items.ts";
import type { Call } from "./peer.ts";

const Items = defineFeed({ name: "ITEMS", request: none, item: bytes });

export async function serve(): Promise<string> {
  const node = new MessagingService({ port: 0 });
  node.handleFeed(Items, async function* () {
    for (let index = 0;; index++) yield item(index);
  });
  await node.listen();
  return node.address;
}

export function connect(server: string): Promise<Call> {
  const items = new MessagingService().subscribe(Items, undefined, server);
  let index = 0;
  return Promise.resolve(async (payload) => {
    for (let i = 0; i < ITEMS_PER_CALL; i++) checkItem((await items.next()).value, index++);
    return payload;
  });
}
