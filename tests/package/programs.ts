// What users write, for the tests that install the package.

/** The start of a program, as an ES module and as CommonJS. */
export const IMPORTS = {
  esm: `import { bytes, defineVerb, MessagingService } from "@internode/messaging";
    import { cbor } from "@internode/messaging/cbor";`,
  cjs: `const { bytes, defineVerb, MessagingService } = require("@internode/messaging");
    const { cbor } = require("@internode/messaging/cbor");`,
};

/** Defines `exchange`, which sends a date and bytes through CBOR and LZ4, and says what came back. */
export const EXCHANGE = `
  async function exchange() {
    const Value = defineVerb({ id: 1000, name: "VALUE", request: cbor(), response: cbor() });
    const Block = defineVerb({ id: 1001, name: "BLOCK", request: bytes, response: bytes });
    const server = new MessagingService({ port: 0, framing: "lz4" });
    const client = new MessagingService({ framing: "lz4" });
    server.handle(Value, (value) => value);
    server.handle(Block, (block) => block);
    await server.listen();
    const value = await client.request(Value, [new Date(0)], server.address);
    const block = await client.request(Block, new Uint8Array(4_000_000).fill(7), server.address);
    await client.shutdown();
    await server.shutdown();
    return \`\${JSON.stringify(value)} \${block.reduce((sum, byte) => sum + byte, 0)}\`;
  }`;

export const EXCHANGED = '["1970-01-01T00:00:00.000Z"] 28000000';

/** A program that prints `EXCHANGED`. It is JavaScript, and strict TypeScript too. */
export function program(format: keyof typeof IMPORTS): string {
  return `${IMPORTS[format]}${EXCHANGE}\nexchange().then(console.log);`;
}
