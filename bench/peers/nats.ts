// Request and reply through a nats-server, whose address is the variant.

import { connect as connectNats } from "@nats-io/transport-node";
import type { Call } from "./peer.ts";

// Its docs advise `noAsyncTraces` and a callback subscription where speed matters.
const open = (servers: string) =>
  connectNats({ servers, noAsyncTraces: true, waitOnFirstConnect: true, reconnectTimeWait: 100 });

export async function serve(broker: string): Promise<string> {
  const connection = await open(broker);
  connection.subscribe("echo", { callback: (_, message) => void message.respond(message.data) });
  await connection.flush();
  return broker;
}

export async function connect(broker: string): Promise<Call> {
  const connection = await open(broker);
  return async (payload) => (await connection.request("echo", payload, { timeout: 10_000 })).data;
}
