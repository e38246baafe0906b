import { RUNTIME } from "../../base/runtime.ts";
import { denoTcp } from "./deno_tcp.ts";
import { nodeTcp } from "./node_tcp.ts";
import type { Transport } from "../transport.ts";

/** Plain TCP, through the runtime's own sockets. */
export const tcpTransport: Transport = RUNTIME === "deno" ? denoTcp : nodeTcp;
