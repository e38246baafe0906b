import assert from "node:assert/strict";
import * as today from "../../mod.ts";
import { Identity } from "../support/certificates.ts";
import { assertBytes, KiB, MiB, randomBytes, times } from "../support/cluster.ts";
import { test } from "../support/test.ts";
import { RELEASES } from "./releases.ts";

const tls = new Identity("authority").issue();

async function start(library: typeof today) {
  const node = new library.MessagingService({ port: 0, tls });
  await node.listen();
  const { defineFeed, json, bytes } = library;
  const Blobs = defineFeed({ name: "BLOBS", request: json<number[]>(), item: bytes });
  const dispose = () => node.shutdown({ graceful: false });
  return Object.assign(node, { Blobs, [Symbol.asyncDispose]: dispose });
}

for (const { commit, library } of RELEASES.filter(({ library }) => "defineFeed" in library)) {
  for (
    const [title, serving, subscribing] of [
      [`today's subscriber and a node of ${commit}`, library, today],
      [`a subscriber of ${commit} and today's node`, today, library],
    ] as const
  ) {
    test(`${title} carry many feeds with items of any size`, async () => {
      await using node = await start(serving);
      await using client = await start(subscribing);
      node.handleFeed(node.Blobs, async function* (sizes) {
        for (const size of sizes) yield randomBytes(size);
      });
      const sizes = [0, 18 * KiB, MiB, ...times(3000, (i) => i % 200), 128 * KiB];
      await Promise.all(times(5, async () => {
        const items = await Array.fromAsync(client.subscribe(client.Blobs, sizes, node.address));
        assert.equal(items.length, sizes.length);
        items.forEach((item, i) => assertBytes(item, randomBytes(sizes[i])));
      }));
    });

    test(`${title} tell each other of a failure, a leave and a shutdown`, async () => {
      await using node = await start(serving);
      await using client = await start(subscribing);
      const left = Promise.withResolvers<void>();
      node.handleFeed(node.Blobs, async function* ([fails], { header, signal }) {
        yield new Uint8Array(Number(header("size")));
        const { RequestFailure, RequestFailureReason } = serving;
        if (fails) throw new RequestFailure(RequestFailureReason.OVERLOADED, "", { code: "OLD" });
        await node.sleep(600_000, { signal }).finally(left.resolve);
      });
      const [failing, leaving, cut] = [[1], [], []].map((request) =>
        client.subscribe(client.Blobs, request, node.address, { headers: { size: "7" } })
      );
      for (const items of [failing, leaving, cut]) {
        assert.equal((await items.next()).value.length, 7);
      }
      await assert.rejects(failing.next(), { reason: "OVERLOADED", code: "OLD", mayHaveRun: true });
      await Promise.all([leaving.return!(), left.promise]);
      await Promise.all([assert.rejects(cut.next(), { reason: "CLOSED" }), node.shutdown()]);
    });
  }

  test(`opened resolves when a node of ${commit} accepts the feed`, async () => {
    await using node = await start(library);
    await using client = await start(today);
    node.handleFeed(node.Blobs, () => new ReadableStream());
    await client.subscribe(client.Blobs, [], node.address).opened;
    const unknown = client.subscribe({ ...client.Blobs, name: "OTHER" }, [], node.address);
    await assert.rejects(unknown.opened, { reason: "UNKNOWN_VERB", mayHaveRun: false });
  });

  test(`a subscriber of ${commit} gets the items of a topic`, async () => {
    await using node = await start(today);
    await using client = await start(library);
    const topic = new today.Topic<Uint8Array>();
    const sizes = [1, 300 * KiB, ...times(500, () => 500)];
    node.handleFeed(node.Blobs, (_, { signal }) => {
      const items = topic.subscribe("a", { signal });
      for (const size of sizes) topic.publish("a", randomBytes(size));
      return items;
    });
    const items = client.subscribe(client.Blobs, [], node.address);
    for (const size of sizes) assertBytes((await items.next()).value, randomBytes(size));
  });
}
