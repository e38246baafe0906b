// Messages, streams and feeds, whose ends are reported to the model.

import { Buffer } from "node:buffer";
import { Message, type RequestCallback, RequestFailure } from "../../mod.ts";
import type { Plan, Sent } from "./model.ts";
import { fillerOf, type Parcel, Parcels, type Series } from "./parcel.ts";
import type { Process } from "./process.ts";
import { GROUP, type World } from "./world.ts";

/** A timeout that outlasts every fault of a run by far. */
export const PATIENT_MS = 20_000;

const USUAL: Plan = {
  verb: "plain",
  how: "request",
  size: 10,
  replySize: 10,
  timeoutMs: PATIENT_MS,
  handlerMs: 0,
  processorMs: 0,
};

/** Sends a message, and resolves to its record once it has settled, or at once if it is one-way. */
export function send(world: World, from: Process, to: string, plan: Partial<Plan> = {}) {
  const { model } = world;
  const serial = model.sent.length;
  const sentAt = from.clock.now();
  const sent: Sent = {
    ...USUAL,
    ...plan,
    serial,
    from: from.name,
    to,
    sentAt,
    runs: 0,
    outcomes: [],
  };
  if (to === GROUP) sent.how = "group";
  model.sent.push(sent);
  model.note(`${serial} from ${from.name} to ${to}: ${JSON.stringify(plan)}`);
  // An interceptor or a group may hold a request past its deadline, and then it is never a message.
  if (sent.waitMs === undefined && to !== GROUP) from.messages++;
  const parcel: Parcel = { serial, size: sent.size };
  const settled = new Promise<Sent>((resolve) => {
    const end = (failure?: RequestFailure) => {
      model.onOutcome(sent, from.clock.now(), from.held, failure);
      resolve(sent);
    };
    call(world, from, sent, parcel, (reply) => (model.onReply(sent, reply), end()), end);
    if (sent.verb === "oneWay") resolve(sent);
  });
  // The caller reuses its value at once.
  Object.assign(parcel, { serial: -1, size: 0 });
  world.spawn(settled);
  return settled;
}

function call(
  { model }: World,
  from: Process,
  sent: Sent,
  parcel: Parcel,
  onReply: (reply: Parcel) => void,
  onFailure: (failure: RequestFailure) => void,
) {
  const { service } = from;
  const { serial, to, how, timeoutMs, connection, failFast, abortAfterMs, waitMs } = sent;
  const headers: Record<string, string> | undefined = waitMs !== undefined
    ? { wait: `${waitMs}` }
    : serial % 10 === 3
    ? { serial: `${serial}` }
    : undefined;
  const options = { timeoutMs, headers };
  if (sent.verb === "oneWay") {
    sent.accepted = service.notify(model.verbs.oneWay, parcel, to, { ...options, connection });
    return model.count("one-way");
  }
  const verb = model.verbs[sent.verb];
  const callback: RequestCallback<Parcel> = {
    onResponse: ({ payload }) => onReply(payload),
    onFailure: (_from, _reason, error) => onFailure(error),
  };
  if (how === "write" || how === "fanOut") sent.hints = 0;
  if (how === "callback") {
    service.sendWithCallback(Message.out(verb, parcel, options), to, callback, connection);
  } else if (how === "write") {
    service.sendWriteWithCallback(Message.out(verb, parcel, options), to, callback, true);
  } else if (how === "fanOut") {
    service.fanOut(verb, parcel, [to], { ...options, connection, allowHints: true })
      .then(([{ value }]) => onReply(value), (error) => onFailure(error.failures.get(to)));
  } else {
    const controller = abortAfterMs === undefined ? undefined : new AbortController();
    if (controller) from.sleep(abortAfterMs!).then(() => controller.abort());
    const all = { ...options, connection, failFast, signal: controller?.signal };
    (how === "group"
      ? from.group.request(verb, parcel, all)
      : service.request(verb, parcel, to, all))
      .then(onReply, onFailure);
  }
}

/** A stream may fail, but one that ends must be whole. */
export async function stream({ model }: World, from: Process, to: string, size: number) {
  const data = fillerOf({ serial: size, size });
  try {
    const { readable, writable } = await from.service.openStream("echo", to);
    ReadableStream.from([data]).pipeTo(writable).catch(() => {});
    const echo = Buffer.concat(await Array.fromAsync(readable));
    model.expect(echo.equals(data), "a stream ended with wrong bytes");
    model.count("whole stream");
  } catch (error) {
    model.expect(error instanceof RequestFailure, `a stream failed with ${error}`);
    model.count("cut stream");
  }
}

/** A feed may fail, but its items come in order, and one that ends has brought them all. */
export async function feed(world: World, from: Process, to: string, series: Series) {
  const { model } = world;
  const [readMs, leaveAt] = [world.pick([0, 0, 10]), world.pick([2, -1, -1, -1])];
  let count = 0;
  model.note(`${from.name} subscribes to ${to}: ${JSON.stringify(series)}`);
  try {
    const items = to === GROUP
      ? from.group.subscribe(Parcels, series)
      : from.service.subscribe(Parcels, series, to);
    for await (const { serial, size, damaged } of items) {
      model.expect(serial === count++ && size === series.size && !damaged, "a wrong item came");
      if (count === leaveAt) return;
      if (readMs > 0) await from.sleep(readMs);
    }
    model.expect(count === series.count && !series.fails, "a feed that was cut ended as if whole");
    model.count("whole feed");
  } catch (error) {
    model.expect(error instanceof RequestFailure, `a feed failed with ${error}`);
    model.count("cut feed");
  }
}

/** Gives a process an interceptor that waits or retries, and hooks that call `sendOne` ten times in all. */
export function addHooks(world: World, process: Process, sendOne: () => void) {
  const { service } = process;
  service.intercept({
    async request({ headers }, next) {
      if (headers.has("wait")) await process.sleep(Number(headers.get("wait")));
      return await next().catch((error) =>
        error.mayHaveRun === false && headers.has("wait") ? next() : Promise.reject(error)
      );
    },
  });
  let left = 10;
  const hook = () => (left-- > 0 && sendOne(), true);
  for (const event of ["overload", "disconnect", "handlerError"] as const) service.on(event, hook);
  service.latencySubscribers.add(() => world.chance(0.2) && hook());
  service.inboundSink.add(() => !world.chance(0.1) || hook());
  service.onHint = ({ payload }, to) => (world.model.onHint(payload as Parcel, to), hook());
}
