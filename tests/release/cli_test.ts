import assert from "node:assert/strict";
import { assertFails, printed } from "../cli/support.ts";
import { test } from "../support/test.ts";
import { RELEASES } from "./releases.ts";

test("a node of the first release answers run after run, and is said not to describe itself", async () => {
  await using node = new RELEASES[0].library.MessagingService({ port: 0 });
  await node.listen();
  for (let run = 0; run < 3; run++) await printed(["ping", node.address]);
  assert.equal(await printed(["call", node.address, "ECHO_REQ"]), "(an empty reply)");
  await assertFails(["inspect", node.address], 1, /does not describe itself: it runs version 0\.1/);
  await assertFails(["call", node.address, "GET"], 2, /needs a numeric verb id/);
});
