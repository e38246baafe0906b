import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import { defineVerb, Message, text } from "../../mod.ts";
import { live, never, simulated, times } from "../support/cluster.ts";

const Ask = defineVerb({ id: 2000, name: "ASK", request: text, response: text, stage: "one" });
const tenant = new AsyncLocalStorage<string>();
const NAMES = times(3, (i) => `tenant ${i}`);

simulated("what one handler enters, later handlers do not see", async (cluster) => {
  const [a, b] = await cluster.pair({ stages: { one: 1 } });
  b.handle(Ask, (name) => {
    const found = tenant.getStore() ?? "none";
    tenant.enterWith(name);
    return name === NAMES[1] ? cluster.sleep(10).then(() => found) : found;
  });
  const replies = NAMES.map((name) => tenant.run(name, () => a.request(Ask, name, b.address)));
  assert.deepEqual(await Promise.all(replies), ["none", "none", "none"]);
});

// A real timer carries the context of whoever set it, which a virtual one does not.
for (const duplex of [true, false]) {
  const mode = duplex ? "" : ", without duplex";

  live(`a callback has its own call's context, and a hook has none${mode}`, async (cluster) => {
    const inHooks = new Set();
    const note = () => inHooks.add(tenant.getStore()).size > 0;
    const [a, b] = await cluster.pair({ onHint: note, authenticate: note });
    a.on("connect", note);
    a.inboundSink.add(note);
    a.latencySubscribers.add(note);
    b.handle(Ask, (what) => what === "lost" ? never() : what);
    const write = (what: string, timeoutMs: number) =>
      new Promise((resolve) => {
        const tell = () => resolve(tenant.getStore());
        const message = Message.out(Ask, what, { timeoutMs });
        a.sendWriteWithCallback(message, b.address, { onResponse: tell, onFailure: tell }, true);
      });
    for (const [what, timeoutMs] of [["kept", 60_000], ["lost", 20]] as const) {
      const contexts = NAMES.map((name) => tenant.run(name, write, what, timeoutMs));
      assert.deepEqual(await Promise.all(contexts), NAMES);
    }
    assert.deepEqual([...inHooks], [undefined]);
  }, { duplex });
}

live("a listener of a handler's signal never has another handler's context", async (cluster) => {
  const [a, b] = await cluster.pair();
  const contexts = NAMES.map(() => Promise.withResolvers<string>());
  b.handle(Ask, (name, context) => {
    if (name === "") return name;
    const { resolve, promise } = contexts[NAMES.indexOf(name)];
    tenant.enterWith(name);
    const tell = () => resolve(tenant.getStore() ?? name);
    if (context.signal.aborted) tell();
    context.signal.addEventListener("abort", tell);
    return promise;
  });
  await a.request(Ask, "", b.address);
  for (const name of NAMES) a.send(Message.out(Ask, name, { timeoutMs: 300 }), b.address);
  assert.deepEqual(await Promise.all(contexts.map(({ promise }) => promise)), NAMES);
});
