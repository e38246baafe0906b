// Nodes on different runtimes, together.

import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { Identity } from "../support/certificates.ts";
import { Child } from "../support/process.ts";
import { test } from "../support/test.ts";
import { portTests } from "./port.ts";
import { RUNTIMES } from "./tools.ts";

const library = await portTests();
const ca = new Identity("cluster CA");
const NAMES = ["Deno", ...Object.keys(RUNTIMES)];

/** Every switch that turns a runtime's checks of certificates off, which must not affect ours. */
const LAX = {
  flags: ["--unsafely-ignore-certificate-errors"],
  options: { env: { NODE_TLS_REJECT_UNAUTHORIZED: "0" }, stderr: "null" },
} as const;

async function start(stack: AsyncDisposableStack, name: string, settings: object, lax = false) {
  const { flags, options } = lax ? LAX : { flags: [], options: {} };
  const [command, ...args] = name === "Deno"
    ? [
      Deno.execPath(),
      "run",
      "-q",
      "--allow-net",
      ...flags,
      import.meta.resolve("./cluster_node.ts"),
    ]
    : [RUNTIMES[name as keyof typeof RUNTIMES], `${library}/tests/runtimes/cluster_node.js`];
  const child = stack.use(new Child(command, [...args, JSON.stringify(settings)], options));
  const [address, ...exchanges] = (await child.line()).split(" ");
  return { name, child, address, exchanges };
}

const SETUPS = {
  "CRC": () => ({ framing: "crc" }),
  "LZ4": () => ({ framing: "lz4" }),
  "mutual TLS": () => ({ tls: ca.issue() }),
};

for (const [setup, settings] of Object.entries(SETUPS)) {
  test(`one node on each runtime makes every exchange with each other, over ${setup}`, async () => {
    await using stack = new AsyncDisposableStack();
    const nodes = await Promise.all(NAMES.map((name) => start(stack, name, settings())));
    await Promise.all(nodes.map(async (from) => {
      for (const to of nodes.filter((other) => other !== from)) {
        for (const exchange of from.exchanges) {
          const result = await from.child.ask(`${exchange} ${to.address}`);
          assert.equal(result, "ok", `${exchange} from ${from.name} to ${to.name}: ${result}`);
        }
      }
    }));
  });
}

/** A key with the public half of `identity`'s, and another secret. */
function forgedKey({ privateKey }: Identity): string {
  const der = Buffer.from(privateKey.export({ type: "sec1", format: "der" }));
  // The 32 bytes of the secret begin at byte 7.
  der[30] ^= 1;
  return `-----BEGIN EC PRIVATE KEY-----\n${
    der.toString("base64")
  }\n-----END EC PRIVATE KEY-----\n`;
}

for (const name of NAMES) {
  test(`${name} trusts a genuine certificate only from the holder of its key`, async () => {
    const member = new Identity("member", ca, {});
    for (const lax of [false, true]) {
      for (const maxVersion of ["TLSv1.2", "TLSv1.3"]) {
        for (const [key, verdict] of [[member.key, "trusted"], [forgedKey(member), "refused"]]) {
          await using stack = new AsyncDisposableStack();
          const node = await start(stack, name, { tls: ca.issue() }, lax);
          const impostor = stack.use(
            new Child(RUNTIMES["Node 22"], [
              `${library}/tests/runtimes/impostor.js`,
              JSON.stringify({ cert: member.cert, key, ca: ca.cert, maxVersion }),
            ]),
          );
          const port = await impostor.line();
          const what = `${maxVersion}${lax ? ", with the runtime's checks off" : ""}`;
          assert.equal(
            await impostor.ask(node.address.split(":")[1]),
            verdict,
            `accepting ${what}`,
          );
          await node.child.tell(`stream 127.0.0.1:${port}`);
          assert.equal(await impostor.line(), verdict, `dialling ${what}`);
        }
      }
    }
  });
}
