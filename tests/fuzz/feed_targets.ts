// Targets for the records of a shared connection. Each input goes, in a sound frame, to a whole
// service on virtual time, which must then free all that the connection held.

import assert from "node:assert/strict";
import { MessagingService, RequestFailure } from "../../mod.ts";
import { ProtocolError } from "../../lib/base/errors.ts";
import { encodeParams } from "../../lib/message/params.ts";
import { StreamControlKind } from "../../lib/streams/control.ts";
import {
  Blobs,
  controlRecord,
  Count,
  count,
  dataRecord,
  openRecords,
  recordsIn,
  SharedPeer,
  subscribeRecord,
} from "../streams/support.ts";
import { assertIdle, randomBytes, VirtualCluster } from "../support/cluster.ts";
import { Mock } from "../support/mock.ts";
import { concat, RULES } from "../support/wire.ts";
import type { Target } from "./targets.ts";

/** The faults of records and of their parameters that a service names itself. */
const BREACH =
  /^(a record runs|no feed has|a new feed has|a subscriber sent|a SUBSCRIBE came|(data|an END) came|\d+ of \d+ bytes|an address cannot)/;

const params = encodeParams({ headers: new Map([["internode-code", randomBytes(3)]]) }, 0, RULES);

/** Throws the reason for which a service has closed a connection, if that is what `text` tells of. */
function throwIfBroken(text: string = "") {
  const [, cause] = text.split("has broken the protocol of feeds: ");
  if (cause !== undefined) throw BREACH.test(cause) ? new ProtocolError(cause) : new Error(cause);
}

/** Runs `body` with a new service and a mock, and checks that nothing is left. */
async function withService(
  body: (cluster: VirtualCluster, service: MessagingService, mock: Mock) => Promise<void>,
) {
  const cluster = new VirtualCluster({});
  const [service, mock] = [new MessagingService(cluster.place()), new Mock(cluster)];
  await cluster.network.clock.run(async () => {
    try {
      await body(cluster, service, mock);
    } finally {
      mock.close();
      await cluster.sleep(100);
      assertIdle(service);
      await service.shutdown({ graceful: false });
    }
  });
}

const toNode: Target = {
  slowdown: 20,
  samples: [concat([
    subscribeRecord(1, "COUNT", 3, params),
    controlRecord(0, StreamControlKind.PROBE),
    subscribeRecord(2, "COUNT", 9),
    controlRecord(1, StreamControlKind.CREDIT, 40_000),
    controlRecord(1, StreamControlKind.CANCEL),
    subscribeRecord(3, "COUNT", 0),
    controlRecord(2, StreamControlKind.ABORT, 0, "CLOSED gone", params),
    controlRecord(3, StreamControlKind.BYE),
  ])],
  parse: (input) =>
    withService(async (cluster, node, mock) => {
      const errors: unknown[] = [];
      node.on("handlerError", ({ source, error }) => source === "codec" || errors.push(error));
      node.handleFeed(Count, (to) => count(Math.min(to, 100)));
      await node.listen();
      const peer = await SharedPeer.dial(mock, node.address);
      await peer.send(input);
      cluster.sleep(100).then(() => mock.close());
      const abort = await peer.until(StreamControlKind.ABORT, true);
      assert.deepEqual(errors, []);
      throwIfBroken(abort?.message.description);
    }),
};

/** The bytes that items take on the wire. */
function sized(items: Uint8Array[]): Uint8Array {
  return concat(items.flatMap((item) => [Uint8Array.of(0, 0, 0, item.length), item]));
}

const toSubscriber: Target = {
  slowdown: 20,
  samples: [concat([
    openRecords(1),
    openRecords(2),
    dataRecord(1, 0, 0, 0, 2, 7, 8, 0, 0),
    dataRecord(2, sized([randomBytes(5), randomBytes(0)])),
    controlRecord(0, StreamControlKind.GOAWAY),
    dataRecord(1, 0, 1, 9),
    controlRecord(1, StreamControlKind.END, 11),
    controlRecord(2, StreamControlKind.ABORT, 0, "OVERLOADED behind", params),
  ])],
  parse: (input) =>
    withService(async (cluster, client, mock) => {
      await mock.listen(async (socket) => {
        const peer = await SharedPeer.accept(socket);
        for (const _ of [1, 2]) await peer.until(StreamControlKind.SUBSCRIBE);
        await peer.send(input);
        await cluster.sleep(100).then(() => socket.close());
      });
      const failures = await Promise.all([1, 2].map(async (id) => {
        const items: Uint8Array[] = [];
        let failure: RequestFailure | undefined;
        try {
          for await (const item of client.subscribe(Blobs, [], mock.address)) items.push(item);
        } catch (error) {
          assert(error instanceof RequestFailure, `a feed failed with ${error}`);
          failure = error;
        }
        // The items are the start of what was sent to this feed, and all of it if the feed has ended.
        const records = [...recordsIn(input)].filter((record) => record.id === id);
        const end = records.findIndex(({ isControl, body }) =>
          isControl && body[0] === StreamControlKind.END
        );
        assert(failure !== undefined || end >= 0, "a feed ended with no END");
        const sent = concat(
          records.filter(({ isControl }, at) => !isControl && (failure || at < end))
            .map(({ body }) => body),
        );
        const got = sized(items);
        assert.deepEqual(got, failure === undefined ? sent : sent.subarray(0, got.length));
        return failure;
      }));
      for (const failure of failures) throwIfBroken(failure?.message);
    }),
};

export const FEED_TARGETS: Record<string, Target> = {
  "feed records, to a node": toNode,
  "feed records, to a subscriber": toSubscriber,
};
