import assert from "node:assert/strict";
import {
  defineVerb,
  json,
  Message,
  type MessageId,
  noReply,
  RequestFailure,
  RequestFailureReason,
} from "../../mod.ts";
import {
  Note,
  ONE,
  simulated,
  type TestNode,
  type VirtualCluster,
  Work,
} from "../support/cluster.ts";

const verb = (id: number, name: string) =>
  defineVerb({ id, name, request: json<number>(), response: json<boolean>() });
const Vote = verb(2000, "VOTE");
const Has = verb(2001, "HAS");
const Unknown = verb(2002, "UNHANDLED");

type Cast = Record<"asker" | "voter" | "member", TestNode>;

/** What the asker takes for the vote of one who votes no, while a member knows the request's id. */
async function voteDespite(cluster: VirtualCluster, meddle: (cast: Cast, id: MessageId) => void) {
  const [asker, voter] = await cluster.pair();
  const member = await cluster.node();
  for (const node of [asker, voter]) node.handle(Has, () => true);
  voter.handle(Vote, (term, { message }) => {
    if (term > 1) return true;
    meddle({ asker, voter, member }, message.id);
    return cluster.sleep(500).then(() => false);
  });
  return await asker.request(Vote, 1, voter.address);
}

for (const other of [Has, Vote, Unknown]) {
  simulated(`the answer to a member's ${other.name} settles no request by respondTo`, async (c) => {
    const vote = await voteDespite(c, ({ asker, voter, member }, id) => {
      const params = { respondTo: asker.address };
      member.send(Message.out(other, 2, { id, flags: 1, params }), voter.address);
    });
    assert.equal(vote, false);
  });
}

simulated("the answer to a copy that the asker has forwarded settles no request", async (c) => {
  const vote = await voteDespite(c, ({ asker, voter, member }, id) => {
    const params = { respondTo: asker.address, forwardTo: [{ address: voter.address, id }] };
    member.send(Message.out(Has, 2, { params }), asker.address);
  });
  assert.equal(vote, false);
});

simulated("a member cannot answer for a target by way of the write's own relay", async (c) => {
  const [asker, relay] = await c.pair();
  const [target, member] = await c.pair();
  relay.handle(Vote, () => true);
  target.handle(Vote, (term) => term > 1 || c.sleep(500).then(() => false));
  const forwardTo = [{ address: target.address, id: 77 }];
  const votes = new Map<unknown, unknown>();
  asker.sendWriteWithCallback(Message.out(Vote, 1, { params: { forwardTo } }), relay.address, {
    onResponse: ({ from, payload }) => votes.set(from, payload),
    onFailure: (from, reason) => votes.set(from, reason),
  }, false);
  const params = { forwardTo, respondTo: asker.address };
  member.send(Message.out(Vote, 2, { params }), relay.address);
  await c.sleep(1000);
  assert.equal(votes.get(target.address), false);
});

const GUARDS: Record<string, (node: TestNode, cluster: VirtualCluster) => () => void> = {
  "a filter": (node) => node.inboundSink.add(({ params }) => params.forwardTo === undefined),
  "a filter that throws": (node) => node.inboundSink.add(() => assert.fail()),
  "an outbound filter": (node) => node.outboundSink.add(() => false),
  "an interceptor that answers": (node) => node.intercept({ handle: () => Promise.resolve() }),
  "an interceptor that waits": (node, cluster) =>
    node.intercept({
      async handle() {
        await cluster.sleep(10);
        throw new RequestFailure(RequestFailureReason.UNKNOWN);
      },
    }),
};

for (const [name, guard] of Object.entries(GUARDS)) {
  simulated(`nothing is forwarded that ${name} refuses`, async (cluster) => {
    const [relay, target] = await cluster.pair();
    const a = await cluster.node();
    let copies = 0;
    relay.handle(Note, () => {});
    target.handle(Note, () => copies++);
    const note = Message.out(Note, ONE, { params: { forwardTo: [{ address: target.address }] } });
    const remove = guard(relay, cluster);
    a.send(note, relay.address);
    await cluster.sleep(100);
    assert.equal(copies, 0);
    remove();
    a.send(note, relay.address);
    await cluster.sleep(100);
    assert.equal(copies, 1);
  });
}

simulated("a handler that runs twice forwards once, and a target may answer later", async (c) => {
  const [relay, target] = await c.pair();
  const a = await c.node();
  let copies = 0;
  relay.intercept({ handle: (_, next) => next().then(next) });
  relay.handle(Work, (payload) => payload);
  target.handle(Work, (payload, { message }) => {
    copies++;
    c.sleep(10).then(() => target.send(message.responseWith(payload), message.respondTo!));
    return noReply;
  });
  const heard: unknown[] = [];
  const params = { forwardTo: [{ address: target.address }] };
  a.sendWriteWithCallback(Message.out(Work, ONE, { params }), relay.address, {
    onResponse: ({ from }) => heard.push(from),
    onFailure: (_, reason) => heard.push(reason),
  }, false);
  await c.sleep(1000);
  assert.deepEqual([heard, copies], [[relay.address, target.address], 1]);
});

simulated("a forwarded copy is answered to its sender, whatever respondTo says", async (c) => {
  const [sender, bystander] = await c.pair();
  const [relay, target] = await c.pair();
  relay.handle(Work, () => noReply);
  const told = new Promise((resolve) =>
    target.handle(Work, (payload, { message }) => (resolve(message.respondTo), payload))
  );
  const params = { forwardTo: [{ address: target.address }], respondTo: bystander.address };
  sender.send(Message.out(Work, ONE, { params }), relay.address);
  assert.equal(await told, sender.address);
  await c.sleep(1000);
  assert.deepEqual([sender.in.peer, sender.in.receivedCount], [target.address, 1]);
  assert.deepEqual(bystander.metrics().inbound, []);
});
