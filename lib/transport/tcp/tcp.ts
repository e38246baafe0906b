// The `tcp/` folder implements the `Transport` interface with plain TCP. Start with `deno_tcp.ts`,
// which is the simplest, because Deno's sockets already work as `Socket` does. On Node and Bun,
// `node_tcp.ts` uses `node:net`, whose streams `stream_as_socket.ts` adapts to `Socket`. The TLS
// transport also uses that adapter, and the helpers in the other files.

import { RUNTIME } from "../../base/runtime.ts";
import { denoTcp } from "./deno_tcp.ts";
import { nodeTcp } from "./node_tcp.ts";
import type { Transport } from "../transport.ts";

/** The plain TCP transport for the runtime that this process runs on. */
export const tcpTransport: Transport = RUNTIME === "deno" ? denoTcp : nodeTcp;
