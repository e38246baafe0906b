import assert from "node:assert/strict";
import type { Link } from "../../lib/connect/link.ts";
import { WrittenReplies } from "../../lib/outbound/replies/written_replies.ts";
import { never } from "../support/cluster.ts";
import { test } from "../support/test.ts";

const linkWith = (cancel: Link["cancel"]) => ({ cancel }) as Link;

test("the ids of replies are kept until the caller has read them", async () => {
  const read = Promise.withResolvers<boolean>();
  const [all, link] = [{ kept: 0 }, linkWith(() => read.promise)];
  const replies = new WrittenReplies(all);
  for (let id = 1; id <= 5000; id++) replies.add(id, link);
  assert.equal(replies.ids.length, 5000);
  read.resolve(true);
  await read.promise;
  assert.deepEqual([replies.ids[0], replies.ids.at(-1), all.kept], [2049, 5000, 2952]);
});

test("callers that never confirm cannot make a node keep ids without bound", () => {
  const [all, link] = [{ kept: 0 }, linkWith(never)];
  const links = [new WrittenReplies(all), new WrittenReplies(all)];
  for (let id = 1; id <= 1_000_000; id++) links[id % 2].add(id, link);
  assert(links[0].ids.length + links[1].ids.length <= 2 ** 18 + 2 * 1024);
  assert.equal(links[0].ids.at(-1), 1_000_000);
});
