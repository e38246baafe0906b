// The one handler that every path leads to, on the node's thread or on a worker's. A thread
// starts in half the time if it imports modules of `lib` and not the entry points.

import { AsyncLocalStorage } from "node:async_hooks";
import { RequestFailure, RequestFailureReason } from "../../lib/base/errors.ts";
import { type Codec, text } from "../../lib/codec/codecs.ts";
import { defineVerb } from "../../lib/message/verb.ts";
import { defineFeed } from "../../lib/streams/feed.ts";

const { OVERLOADED, UNKNOWN_VERB } = RequestFailureReason;

const touchy: Codec<string> = {
  encode: text.encode,
  decode(input) {
    const act = text.decode(input);
    if (act === "unreadable") throw new Error("secret");
    return act;
  },
};

const twoWay = { request: touchy, response: text };
export const Ask = defineVerb({ id: 3000, name: "ASK", ...twoWay, stage: "ask" });
export const Tell = defineVerb({ id: 3001, name: "TELL", request: touchy });
export const Feed = defineFeed({ name: "FEED", request: touchy, item: text });

/** The places of the counters, which threads share. */
export const [RUNS, ENDS, ABORTS, CONTEXTS, LAST, GATE] = [0, 1, 2, 3, 4, 5];

export const user = new AsyncLocalStorage<string>();

const FAILURES: Record<string, () => Error> = {
  throw: () => new Error("secret"),
  fail: () => new RequestFailure(OVERLOADED, "\x1b[2J", { code: "Q\x1b", details: { n: 1 } }),
  nested: () =>
    new RequestFailure(UNKNOWN_VERB, "", { peer: "db:1", code: "Q", mayHaveRun: false }),
  decline: () => RequestFailure.declined(OVERLOADED),
};

export function handlerOf(counters: Int32Array, sleep: (ms: number) => Promise<unknown>) {
  return async (act: string, { signal }: { signal: AbortSignal }): Promise<string> => {
    if (user.getStore() !== undefined) Atomics.add(counters, CONTEXTS, 1);
    user.enterWith(act);
    // A number counts only if it follows the one before.
    if (Number(act)) Atomics.compareExchange(counters, LAST, Number(act) - 1, Number(act));
    Atomics.add(counters, RUNS, 1);
    if (act in FAILURES) throw FAILURES[act]();
    if (act === "hang") {
      await new Promise((resolve) => signal.addEventListener("abort", resolve));
      Atomics.add(counters, ABORTS, 1);
      throw signal.reason;
    }
    for (let i = 0; act === "gate" && !Atomics.load(counters, GATE) && i < 4000; i++) {
      await sleep(5);
    }
    Atomics.add(counters, ENDS, 1);
    return "done";
  };
}
