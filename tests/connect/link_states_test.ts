// Applies every event that can happen to a link in every state of the link.

import assert from "node:assert/strict";
import { ConnectionType } from "../../mod.ts";
import type { Handshake } from "../../lib/connect/admission.ts";
import { Link } from "../../lib/connect/link.ts";
import { LINK_STATES } from "../../lib/connect/link_states.ts";
import { createParts } from "../../lib/node/parts.ts";
import { resolveSettings } from "../../lib/node/settings.ts";
import { ControlKind } from "../../lib/wire/control_message.ts";
import { MemoryNetwork } from "../../lib/testing/mod.ts";
import { HELLO } from "../support/mock.ts";
import { test } from "../support/test.ts";

const STEPS: Record<string, (link: Link) => void> = {
  read: (link) => link.handshake.input.onRead!(),
  thaw: (link) => link.on("missedBeat"),
  answer: (link) => link.on("answer"),
  overdue: (link) => link.on("overdue"),
  end: (link) => link.end(),
  written: (link) => link.on("endWritten"),
  END: (link) => link.receiveControl({ kind: ControlKind.END }),
  error: (link) => link.on("writeError", new Error("broken pipe")),
  EOF: (link) => link.onEndOfInput(),
  close: (link) => link.close(),
};

/**
 * Each row lists the steps that reach a state, then the state after each further step. A dash means
 * no change.
 */
const EXPECTED = `
                  read  thaw      answer  overdue  end     written  END      error   EOF     close
  new:            open  -         -       -        ending  -        closing  broken  closed  closed
  read:           -     checking  -       overdue  ending  -        closing  broken  closed  closed
  read,thaw:      -     -         open    overdue  ending  -        closing  broken  closed  closed
  read,overdue:   open  -         -       -        ending  -        closing  broken  closed  closed
  end:            -     -         -       -        -       ended    closing  broken  closed  closed
  end,written:    -     -         -       -        -       -        closed   -       closed  closed
  END:            -     -         -       -        -       closed   -        closed  closed  closed
  error:          -     -         -       -        -       -        closed   -       closed  closed
  close:          -     -         -       -        -       -        -        -       -       -`;

test("a link changes its state as listed, says END once, and closes its socket once", () => {
  const [steps, ...rows] = EXPECTED.trim().split("\n").map((line) => line.trim().split(/:? +/));
  const covered = new Set();
  for (const [way, ...ends] of rows) {
    for (const [i, step] of steps.entries()) {
      let closes = 0;
      const handshake = {
        ...{
          direction: "inbound",
          peer: "127.0.1.2:7000",
          purpose: ConnectionType.SMALL,
          rttMs: 0,
        },
        ...{ hello: HELLO, input: {}, socket: { close: () => closes++ } },
      } as unknown as Handshake;
      const link = new Link(
        createParts(resolveSettings(new MemoryNetwork().host("127.0.1.1"))),
        handshake,
      );
      for (const earlier of way.split(",")) STEPS[earlier]?.(link);
      const before = link.state;
      covered.add(before);
      STEPS[step](link);
      const what = `${before}, then ${step}`;
      assert.equal(link.state, ends[i] === "-" ? before : ends[i], what);
      assert.equal(closes, Number(link.closed), what);
      const said = link.controlQueue.filter(({ kind }) => kind === ControlKind.END).length;
      if (link.writable) {
        assert.equal(said, Number(/^(ending|ended|closing)$/.test(link.state)), what);
      }
    }
  }
  assert.deepEqual(covered, new Set(Object.keys(LINK_STATES)));
});
