import net from "node:net";
import tls from "node:tls";
import { splitEndpoint } from "../../mod.ts";
import { encodeInitiate } from "../../lib/wire/handshake_messages.ts";
import { Note } from "../support/cluster.ts";
import { concat, encodeFrames, rawMessage } from "../support/wire.ts";

/**
 * Sends a handshake and a message with credentials that a service would refuse to load, or in
 * plaintext if there are none. It resolves when the socket has closed.
 */
export async function dialTls(to: string, credentials: tls.ConnectionOptions | undefined) {
  const { hostname: host, port } = splitEndpoint(to);
  const bytes = concat([
    encodeInitiate({
      purpose: 2,
      framing: "crc",
      requestVersion: 12,
      versions: { min: 12, max: 12 },
      from: "127.0.0.1:1",
    }),
    ...await encodeFrames("crc", [{
      payload: rawMessage({ verb: Note.id, flags: 0 }),
      selfContained: true,
    }]),
  ]);
  const socket: net.Socket = credentials
    ? tls.connect({ host, port, ...credentials })
    : net.connect({ host, port });
  socket.on("error", () => {}).on("data", () => socket.end()).write(bytes);
  await new Promise((resolve) => socket.on("close", resolve));
}
