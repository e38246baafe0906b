import assert from "node:assert/strict";
import { codeBlocks } from "../support/markdown.ts";
import { pathOf, run } from "../support/process.ts";
import { test } from "../support/test.ts";

test("the examples of codecs run, with no permission but the network and no eval", async () => {
  const flags = [
    "-q",
    "--allow-net=127.0.0.1",
    "--v8-flags=--disallow-code-generation-from-strings",
  ];
  const printed = [];
  const upgrade = Deno.readTextFileSync(pathOf("docs/examples/rolling_upgrade.ts"));
  const [own, protobuf] = codeBlocks("docs/codecs.md");
  const lease = `
    import { create } from "@bufbuild/protobuf";
    import { DurationSchema } from "@bufbuild/protobuf/wkt";
    import { DataInput, DataOutput } from "@internode/messaging";
    const [codec, out] = [protobuf(DurationSchema), new DataOutput()];
    codec.encode(create(DurationSchema, { seconds: 30n }), out);
    console.log(String(codec.decode(new DataInput(out.toBytes())).seconds));`;
  for (const block of [own, protobuf + lease, upgrade]) {
    const options = { cwd: pathOf("."), input: new TextEncoder().encode(block) };
    const { code, stdout, stderr } = await run(Deno.execPath(), ["run", ...flags, "-"], options);
    assert.equal(code, 0, stderr);
    printed.push(stdout);
  }
  assert.deepEqual(printed, ["", "30\n", "a for 60 s\nb for good\n"]);
});
