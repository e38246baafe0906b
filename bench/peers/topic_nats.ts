// A subject of a nats-server. The variant is the number of clients that its subscribers belong to.

import { connect as connectNats, type NatsConnection } from "@nats-io/transport-node";
import { Audience, ITEMS_PER_BURST, SUBSCRIBERS } from "./fan.ts";
import { item } from "./items.ts";
import { OPTIONS } from "./nats.ts";
import type { Call } from "./peer.ts";

export async function serve(setup: string): Promise<string> {
  const connection = await connectNats({ ...OPTIONS, servers: JSON.parse(setup).servers });
  let index = 0;
  const callback = (): void => {
    for (let i = 0; i < ITEMS_PER_BURST; i++) connection.publish("items", item(index++));
  };
  connection.subscribe("publish", { callback });
  await connection.flush();
  return setup;
}

export async function connect(setup: string): Promise<Call> {
  const { servers, variant } = JSON.parse(setup);
  const clients: NatsConnection[] = [];
  while (clients.length < Number(variant)) clients.push(await connectNats({ ...OPTIONS, servers }));
  const audience = new Audience();
  for (let i = 0; i < SUBSCRIBERS; i++) {
    const onItem = audience.subscriber();
    clients[i % clients.length].subscribe("items", { callback: (_, { data }) => onItem(data) });
  }
  await Promise.all(clients.map((client) => client.flush()));
  return audience.call(() => clients[0].publish("publish"));
}
