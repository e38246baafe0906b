import { FrameDecoder, FrameEncoder } from "../mod.ts";
import { randomBytes, textBytes } from "../tests/support/cluster.ts";

/** Passes one chunk through a stream that puts out one for each. */
function through<In, Out>({ readable, writable }: TransformStream<In, Out>) {
  const [reader, writer] = [readable.getReader(), writable.getWriter()];
  return async (chunk: In) => (await Promise.all([reader.read(), writer.write(chunk)]))[0].value!;
}

const PAYLOADS = {
  "128 B": textBytes(128),
  "64 KiB of text": textBytes(65536),
  "64 KiB of random bytes": randomBytes(65536),
};

for (const [name, payload] of Object.entries(PAYLOADS)) {
  for (const framing of ["crc", "lz4", "unprotected"] as const) {
    const [encode, decode] = [
      through(new FrameEncoder(framing)),
      through(new FrameDecoder(framing)),
    ];
    const frame = { payload, selfContained: true };
    const bytes = await encode(frame);
    const baseline = framing === "crc";
    Deno.bench(
      framing,
      { group: `encode ${name}`, baseline },
      async () => void await encode(frame),
    );
    Deno.bench(
      framing,
      { group: `decode ${name}`, baseline },
      async () => void await decode(bytes),
    );
  }
}
