import assert from "node:assert/strict";
import { defineFeed, none, prometheusText } from "../../mod.ts";
import { printed } from "../cli/support.ts";
import { live, never } from "../support/cluster.ts";

live("inspect and the metrics count streams and feeds apart", async (cluster) => {
  const [client, node] = [cluster.client(), await cluster.node()];
  const Watch = defineFeed({ name: "watch", request: none, item: none });
  node.handleFeed(Watch, () => new ReadableStream({ start: (output) => output.enqueue() }));
  for (const name of ["watch", "snapshot"]) node.handleStream(name, never);
  await client.openStream("watch", node.address);
  for (const _ of [1, 2]) await client.subscribe(Watch, undefined, node.address).next();
  assert.match(
    (await printed(["inspect", node.address])).replace(/ +/g, " "),
    /\nname kind open\nsnapshot stream 0\nwatch stream 1\nwatch feed 2\n/,
  );
  for (const service of [client, node]) {
    assert.match(prometheusText(service.metrics()), /_open_streams 1\n[^]*_open_feeds 2\n/);
  }
});
