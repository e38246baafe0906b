// A DEALER to a ROUTER, ZeroMQ's pattern for requests that overlap.

import { Dealer, Router } from "zeromq";
import { type Call, InOrder } from "./peer.ts";

// With no high water mark a send never has to wait, so sends need not be queued here.
const OPTIONS = { sendHighWaterMark: 0, receiveHighWaterMark: 0, sendTimeout: 0 };

export async function serve(): Promise<string> {
  const router = new Router(OPTIONS);
  await router.bind("tcp://127.0.0.1:*");
  (async () => {
    for await (const parts of router) await router.send(parts);
  })();
  return router.lastEndpoint!;
}

export function connect(address: string): Promise<Call> {
  const dealer = new Dealer(OPTIONS);
  const replies = new InOrder();
  dealer.connect(address);
  (async () => {
    for await (const [reply] of dealer) replies.onMessage(reply);
  })();
  return Promise.resolve((payload) => {
    dealer.send(payload);
    return replies.expect(payload);
  });
}
