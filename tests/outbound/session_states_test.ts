// Applies every step that can change a session's state to a session in every state.

import assert from "node:assert/strict";
import type { Session } from "../../lib/outbound/dialled/session.ts";
import { SESSION_STATES } from "../../lib/outbound/dialled/session_states.ts";
import { internalsOf } from "../../lib/service/internals.ts";
import { ControlKind } from "../../lib/wire/control_message.ts";
import { ONE, outcome, simulated, type VirtualCluster, Work } from "../support/cluster.ts";

const STEPS: Record<string, (session: Session) => void> = {
  flush: (session) => session.flush(),
  handOver: (session) => session.handOver(),
  discard: (session) => session.discard("the test has discarded the queues"),
  goodbye: (session) => session.links[0].receiveControl({ kind: ControlKind.GOODBYE }),
  // A shutdown closes a session in this way.
  close: (session) => (STEPS.discard(session), session.close()),
};

/**
 * Each row begins with the step that brings an open session into a state. Its cells give the state
 * after each further step, and after a slash the state of a successor that the step has created. A
 * dash means no change.
 */
const EXPECTED = `
             flush     handOver           discard   goodbye        close
  nothing:   flushing  settling/open      settling  left/open      closed
  flush:     -         settling/flushing  settling  left/flushing  closed
  handOver:  -         -                  -         left           closed
  goodbye:   -         -                  -         -              closed
  close:     -         -                  -         -              -`;

/** An open session with a request in flight, which keeps the session from closing by itself. */
async function openSession(cluster: VirtualCluster) {
  const [a, b] = [await cluster.node(), await cluster.node()];
  b.handle(Work, (payload) => cluster.sleep(200).then(() => payload));
  const reply = outcome(a.request(Work, ONE, b.address, { timeoutMs: 1000 }));
  await cluster.sleep(50);
  const peer = internalsOf(a).outbound.peers.get(b.address)!;
  return { peer, session: peer.sessions[0], reply };
}

const [steps, ...rows] = EXPECTED.trim().split("\n").map((line) => line.trim().split(/:? +/));

simulated("a session changes its state as listed, and so does its successor", async (cluster) => {
  const covered = new Set();
  for (const [first, ...cells] of rows) {
    for (const [i, step] of steps.entries()) {
      const { session, reply } = await openSession(cluster);
      STEPS[first]?.(session);
      const { state: before, next: earlierSuccessor } = session;
      covered.add(before);
      STEPS[step](session);
      const successor = session.next === earlierSuccessor ? "" : `/${session.next!.state}`;
      const expected = cells[i] === "-" ? before : cells[i];
      assert.equal(session.state + successor, expected, `${before}, then ${step}`);
      await reply;
    }
  }
  assert.deepEqual(covered, new Set(Object.keys(SESSION_STATES)));
}, { duplex: true });

simulated("a settling session closes, and leaves its peer, after its last reply", async (c) => {
  const { peer, session, reply } = await openSession(c);
  session.handOver();
  await c.sleep(100);
  assert.equal(session.state, "settling");
  assert.equal(await reply, "OK");
  await c.sleep(100);
  assert.equal(session.state, "closed");
  assert(!peer.sessions.includes(session));
}, { duplex: true });
