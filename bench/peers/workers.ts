// This library with handlers that compute. A variant is "<ms> ms, main thread" or "<ms> ms, 2 threads".

import { bytes, defineVerb, MessagingService } from "../../mod.ts";
import { startWorkers } from "../../lib/workers/mod.ts";
import type { Call } from "./peer.ts";
import { handlerOf, WORK } from "./workers_thread.ts";

const Urgent = defineVerb({
  id: 1001,
  name: "URGENT",
  request: bytes,
  response: bytes,
  priority: "urgent",
});

export async function serve(variant: string): Promise<string> {
  const service = new MessagingService({ port: 0 });
  const ms = parseInt(variant);
  service.handle(Urgent, (payload) => payload);
  if (variant.endsWith("main thread")) service.handle(WORK.get(ms)!, handlerOf(ms));
  else await startWorkers(service, new URL("./workers_thread.ts", import.meta.url), { threads: 2 });
  await service.listen();
  return service.address;
}

export function connect(server: string, variant: string): Promise<Call> {
  const service = new MessagingService();
  const verb = WORK.get(parseInt(variant))!;
  return Promise.resolve((payload, urgent) =>
    service.request(urgent ? Urgent : verb, payload, server)
  );
}
