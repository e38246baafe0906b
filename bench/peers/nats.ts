// Request and reply through a nats-server. Each half is given its address, `tls` and the variant.

import { connect as connectNats, headers as natsHeaders, type Msg } from "@nats-io/transport-node";
import { DEADLINE_MS, headers, type Row, TRACE, traced, withRows } from "./deployed.ts";
import { USEFUL_MS, work } from "./overload.ts";
import type { Call } from "./peer.ts";

// Its docs advise `noAsyncTraces` and a callback subscription where speed matters.
export const OPTIONS = { noAsyncTraces: true, waitOnFirstConnect: true, reconnectTimeWait: 100 };

const REPLIES: Record<string, (message: Msg) => Uint8Array | string> = {
  "": ({ data }) => data,
  overload: ({ data }) => work(data),
  deployed: (message) => JSON.stringify(traced(message.headers?.get(TRACE), message.json())),
};

export async function serve(setup: string): Promise<string> {
  const { variant, ...broker } = JSON.parse(setup);
  const connection = await connectNats({ ...OPTIONS, ...broker });
  const reply = REPLIES[variant];
  connection.subscribe("echo", { callback: (_, message) => void message.respond(reply(message)) });
  await connection.flush();
  return setup;
}

export async function connect(setup: string): Promise<Call> {
  const { variant, ...broker } = JSON.parse(setup);
  const connection = await connectNats({ ...OPTIONS, ...broker });
  const timeout = variant === "overload" ? USEFUL_MS : DEADLINE_MS;
  if (variant !== "deployed") {
    return async (payload) => (await connection.request("echo", payload, { timeout })).data;
  }
  return withRows(async (row) => {
    const options = { timeout, headers: natsHeaders() };
    options.headers.set(TRACE, headers()[TRACE]);
    return (await connection.request("echo", JSON.stringify(row), options)).json<Row>();
  });
}
