// Tests every state of a peer against every finding of a link or a dial.

import assert from "node:assert/strict";
import { createParts } from "../../lib/node/parts.ts";
import { PEER_STATES } from "../../lib/node/reachability.ts";
import { resolveSettings } from "../../lib/node/settings.ts";
import { MemoryNetwork } from "../../lib/testing/mod.ts";
import { test } from "../support/test.ts";

const peer = "127.0.1.2:7000";

function watch() {
  const { reachability, peers, events } = createParts(
    resolveSettings(new MemoryNetwork().host("127.0.1.1")),
  );
  const told: string[] = [];
  events.on("peerUp", () => told.push("up"));
  events.on("peerDown", ({ reason }) => told.push(reason));
  peers.update(peer, (record) => record.version = 13);
  const record = peers.get(peer)!;
  const open = (incarnation: string) => {
    const answers = () => Promise.resolve(false);
    const link = {
      peer,
      incarnation,
      dialled: true,
      heardAt: 0,
      readPaused: false,
      closed: false,
      ended: false,
      answers,
    };
    return reachability.onOpen(link);
  };
  const closeAll = (cut: boolean) =>
    [...record.links].forEach((link) => reachability.onClose(link, cut));
  const steps: Record<string, () => unknown> = {
    link: () => open("first"),
    other: () => open("second"),
    cut: () => closeAll(true),
    dialFails: () => reachability.onDialFailed(peer, false),
    silence: () => (closeAll(false), reachability.onSilence(peer)),
    goodbye: () => reachability.onGoodbye({ peer, incarnation: "first" }),
  };
  return { record, told, steps };
}

/** The way to each state, and the state and the events that each step leads to. A dash is no change. */
const EXPECTED = `
                   link   other            cut      dialFails   silence    goodbye
  none:            up+up  up+up            -        lost        -          left
  link:            -      up+restarted+up  suspect  undialable  lost+lost  left+left
  link,cut:        up     up+restarted+up  -        lost+lost   lost+lost  left+left
  link,dialFails:  up     up+restarted+up  -        -           lost+lost  left+left
  link,silence:    up+up  up+up            -        -           -          -
  link,goodbye:    up+up  up+up            -        -           -          -`;

test("a peer changes its state as listed, with these events", async () => {
  const [names, ...rows] = EXPECTED.trim().split("\n").map((line) => line.trim().split(/:? +/));
  const covered = new Set();
  for (const [way, ...ends] of rows) {
    for (const [i, name] of names.entries()) {
      const { record, told, steps } = watch();
      for (const earlier of way.split(",")) await steps[earlier]?.();
      const before = record.state;
      covered.add(before);
      told.length = 0;
      await steps[name]();
      assert.equal(
        [record.state, ...told].join("+"),
        ends[i] === "-" ? before : ends[i],
        `${before}, then ${name}`,
      );
    }
  }
  assert.deepEqual(covered, new Set(Object.keys(PEER_STATES)));
});
