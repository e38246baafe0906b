// This library with the options that real programs use. Each variant is a call and its handler.

import {
  bytes,
  defineVerb,
  type HandlerContext,
  json,
  MessagingService,
  pooledBytes,
} from "../../mod.ts";
import {
  credentials,
  DEADLINE_MS,
  headers,
  type Row,
  TRACE,
  traced,
  withRows,
} from "./deployed.ts";
import { USEFUL_MS, work, workInPool } from "./overload.ts";
import type { Call } from "./peer.ts";

const BYTES = { request: bytes, response: bytes };
const Echo = defineVerb({ id: 1000, name: "ECHO_BYTES", ...BYTES });
const Pooled = defineVerb({
  id: 1001,
  name: "POOLED",
  request: pooledBytes,
  response: pooledBytes,
});
const Json = defineVerb({ id: 1003, name: "JSON", request: json<Row>(), response: json<Row>() });

/** As a program's own for its shutdown, it is shared by all calls. */
const { signal } = new AbortController();

interface Variant {
  tls?: boolean;
  servers?: number;
  /** Runs at both ends. */
  prepare?(service: MessagingService): unknown;
  serve(service: MessagingService): unknown;
  call(service: MessagingService, to: string, all: string[]): Call | Promise<Call>;
}

const echo = (service: MessagingService) => service.handle(Echo, (payload) => payload);
const echoTraced = <T>(payload: T, context: HandlerContext): T =>
  traced(context.header(TRACE), payload);
const intercept = (service: MessagingService) =>
  service.intercept({ request: (_, next) => next(), handle: (_, next) => next() });
const everyOption = () => ({ timeoutMs: DEADLINE_MS, signal, headers: headers() });

const PLAIN: Variant = {
  serve: echo,
  call: (service, to) => (payload) => service.request(Echo, payload, to),
};

const fanOut = (servers: number): Variant => ({
  servers,
  serve: echo,
  call: (service, _, all) => async (payload) => (await service.fanOut(Echo, payload, all))[0].value,
});

const deployed = (verb: typeof Echo): Variant => ({
  tls: true,
  prepare: intercept,
  serve: (service) => service.handle(verb, echoTraced),
  call: (service, to) => (payload) => service.request(verb, payload, to, everyOption()),
});

const VARIANTS: Record<string, Variant> = {
  "plain": PLAIN,
  "a signal": {
    serve: echo,
    call: (service, to) => (payload) => service.request(Echo, payload, to, { signal }),
  },
  "a header": {
    serve: (service) => service.handle(Echo, echoTraced),
    call: (service, to) => (payload) => service.request(Echo, payload, to, { headers: headers() }),
  },
  "interceptors": { ...PLAIN, prepare: intercept },
  "fanOut to 3": fanOut(3),
  "OpenTelemetry": {
    ...PLAIN,
    // Only this variant loads the SDK, so the bundles for Node and Bun must leave it out.
    prepare: async (service) =>
      (await import(new URL("./telemetry.ts", import.meta.url).href)).trace(service),
  },
  "deployed, json": {
    tls: true,
    prepare: intercept,
    serve: (service) => service.handle(Json, echoTraced),
    call: (service, to) => withRows((row) => service.request(Json, row, to, everyOption())),
  },
  "deployed, bytes": deployed(Echo),
  "deployed, pooledBytes": deployed(Pooled as typeof Echo),
  "overload": {
    serve: (service) => service.handle(Echo, work),
    call: (service, to) => (payload) =>
      service.request(Echo, payload, to, { timeoutMs: USEFUL_MS }),
  },
  "pool": {
    serve: (service) => service.handle(Echo, workInPool),
    call: (service, to) => (payload) =>
      service.request(Echo, payload, to, { timeoutMs: USEFUL_MS }),
  },
};

async function start(variant: Variant, tls: ReturnType<typeof credentials> | undefined) {
  const service = new MessagingService({ port: 0, tls });
  await variant.prepare?.(service);
  await service.listen();
  return service;
}

export async function serve(name: string): Promise<string> {
  const variant = VARIANTS[name];
  const tls = variant.tls ? credentials() : undefined;
  const addresses: string[] = [];
  while (addresses.length < (variant.servers ?? 1)) {
    const service = await start(variant, tls);
    variant.serve(service);
    addresses.push(service.address);
  }
  return JSON.stringify({ addresses, tls });
}

export async function connect(server: string, name: string): Promise<Call> {
  const { addresses, tls } = JSON.parse(server);
  return await VARIANTS[name].call(await start(VARIANTS[name], tls), addresses[0], addresses);
}
