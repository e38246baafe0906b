// Values of another realm, and objects of another copy of the package.

import assert from "node:assert/strict";
import { cpSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { pathToFileURL } from "node:url";
import { runInNewContext as foreign } from "node:vm";
import { z } from "zod";
import { cbor } from "../../lib/codec/cbor/mod.ts";
import { packThrown, unpackThrown } from "../../lib/workers/thrown.ts";
import {
  DataInput,
  DataOutput,
  defineVerb,
  json,
  type QuorumFailure,
  RequestFailure,
  ValueDecoder,
} from "../../mod.ts";
import { Identity } from "../support/certificates.ts";
import { Cluster, Echo, failure, live, MiB, ONE, Work } from "../support/cluster.ts";
import { pathOf } from "../support/process.ts";
import { ON_DENO, test } from "../support/test.ts";
import { Do } from "../workers/verbs.ts";
import { WORKER } from "../workers/rig.ts";

const Any = defineVerb({ id: 2000, name: "ANY", request: cbor(), response: cbor() });

live("values of another realm travel like any others", async (cluster) => {
  const { cert, key, ca } = new Identity("ca").issue();
  const bytesOf = (text: string) => foreign("Uint8Array").from(new TextEncoder().encode(text));
  const [a, b] = await cluster.pair({ tls: { cert: bytesOf(cert), key, ca: bytesOf(ca).buffer } });
  b.handle(Any, (value, context) => [value, context.header("name")]);
  const source =
    "[{ a: new Date(5) }, new Map([[1, new Set([2])]]), Uint8Array.of(3), Int16Array.of(4)]";
  assert.deepEqual(
    await a.request(Any, foreign(source), b.address, { headers: { name: bytesOf("x") } }),
    [(0, eval)(source), "x"],
  );
  assert.deepEqual(await a.request(Echo, foreign("Uint8Array.of(1)"), b.address), ONE);
  const values = ReadableStream.from([foreign("Uint8Array.of(1, 55)")]);
  assert.deepEqual(await Array.fromAsync(values.pipeThrough(new ValueDecoder(json()))), [7]);
  const out = new DataOutput();
  out.writeSizedBytes(foreign("Uint8Array.of(9)"));
  cbor().encode(new Proxy(new Set(), { get: (set, key) => Reflect.get(set, key).bind(set) }), out);
  assert.equal(out.toBytes().toHex(), "0109d9010280");
});

live("promises and errors of another realm are known for what they are", async (cluster) => {
  const [a, b] = await cluster.pair();
  const late = () => foreign("Promise.reject(new Error('late'))");
  const Late = defineVerb({
    id: 2001,
    name: "LATE",
    request: { encode: late, decode() {} },
    response: json(),
  });
  await failure(a.request(Late, undefined, b.address), "SERIALIZATION", /must be synchronous/);
  const schema = json({ "~standard": { validate: late } });
  assert.throws(() => schema.decode(new DataInput(new Uint8Array(0))), /is asynchronous/);
  await assert.rejects(
    a.fanOut(Echo, ONE, [b.address], { required: 1, accept: late }),
    ({ failures }: QuorumFailure) => /must be synchronous/.test(failures.get(b.address)!.message),
  );
  const thrown = foreign("Object.assign(new RangeError('far'), { code: 7 })");
  const crossed = unpackThrown(packThrown(thrown)) as RangeError & { code: number };
  assert.deepEqual([crossed instanceof RangeError, crossed.message, crossed.code], [
    true,
    "far",
    7,
  ]);
});

test("a subclass of a branded class has only its own instances", () => {
  class Redirect extends RequestFailure {}
  const [plain, redirect] = [RequestFailure, Redirect].map((Class) =>
    new Class("UNKNOWN" as never)
  );
  assert.deepEqual([plain instanceof Redirect, redirect instanceof Redirect], [false, true]);
  assert(redirect instanceof RequestFailure && !(new Error() instanceof RequestFailure));
});

test(
  "another copy's objects work with this copy's service",
  { ignore: !ON_DENO },
  () =>
    new Cluster().run(async (cluster) => {
      const folder = mkdtempSync(`${tmpdir()}/copy-`);
      cluster.defer(() => rmSync(folder, { recursive: true }));
      for (const name of ["lib", "mod.ts"]) {
        cpSync(pathOf(name), `${folder}/${name}`, { recursive: true });
      }
      const load = (name: string) => import(pathToFileURL(`${folder}/${name}`).href);
      const theirs: typeof import("../../mod.ts") = await load("mod.ts");
      assert.notEqual(theirs.RequestFailure, RequestFailure);
      const [a, b] = await cluster.pair();

      b.handle(Work, ([how]) => {
        if (how === 0) return theirs.noReply;
        throw theirs.RequestFailure.declined(theirs.RequestFailureReason.OVERLOADED, "", {
          code: "X",
        });
      });
      await failure(a.request(Work, Uint8Array.of(0), b.address, { timeoutMs: 200 }), "TIMEOUT");
      const declined = await failure(a.request(Work, ONE, b.address), "OVERLOADED");
      assert.deepEqual([declined.code, declined.mayHaveRun], ["X", false]);
      assert(declined instanceof theirs.RequestFailure);

      const spec = { id: 3002, name: "TERM", response: theirs.json() };
      b.handle(
        theirs.defineVerb({ ...spec, request: theirs.json(z.object({ term: z.number() })) }),
        () => 1,
      );
      const Loose = theirs.defineVerb({ ...spec, request: theirs.json() });
      await failure(a.request(Loose, {}, b.address), "SERIALIZATION", /term/);

      const { pooledBytes } = theirs;
      const Pooled = theirs.defineVerb({
        id: 3003,
        name: "POOLED",
        request: pooledBytes,
        response: pooledBytes,
      });
      let kept = ONE;
      b.handle(Pooled, (block) => kept = block);
      using reply = await a.request(Pooled, new Uint8Array(MiB), b.address);
      assert.deepEqual([reply.length, kept.length], [MiB, 0]);

      await using _ = await (await load("lib/workers/mod.ts")).startWorkers(b, WORKER, {
        threads: 1,
      });
      assert.equal(typeof await a.request(Do, { act: "id" }, b.address), "number");
    }),
);
