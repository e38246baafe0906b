// This library with its defaults and no TLS. The variant may name a number of peers.

import { bytes, defineVerb, MessagingService } from "../../mod.ts";
import type { Call } from "./peer.ts";

const BYTES = { request: bytes, response: bytes };
const Echo = defineVerb({ id: 1000, name: "ECHO_BYTES", ...BYTES });
const Urgent = defineVerb({ id: 1001, name: "URGENT", ...BYTES, priority: "urgent" });

async function start(): Promise<MessagingService> {
  const service = new MessagingService({ port: 0 });
  for (const verb of [Echo, Urgent]) service.handle(verb, (payload) => payload);
  await service.listen();
  return service;
}

export async function serve(variant: string): Promise<string> {
  const length = Number(/^(\d+) peers$/.exec(variant)?.[1] ?? 1);
  const services = await Promise.all(Array.from({ length }, start));
  return JSON.stringify(services.map(({ address }) => address));
}

export async function connect(server: string, _variant?: string): Promise<Call> {
  const addresses: string[] = JSON.parse(server);
  const service = await start();
  // A worker's payload names its peer, so that each peer has the same number in flight.
  return (payload, urgent) =>
    service.request(
      urgent ? Urgent : Echo,
      payload,
      addresses[(payload[4] | payload[5] << 8) % addresses.length],
    );
}
